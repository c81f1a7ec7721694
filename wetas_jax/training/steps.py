"""The update and the scoring pass, each one `pmap` over all devices."""

import dataclasses
import functools
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import lax
from jaxtyping import Array

from wetas_jax.training import hosts
from wetas_jax.training.learner import Batch, Learner, Predictor, Scores
from wetas_jax.training.programs import Program
from wetas_jax.training.settings import Config

AXIS = "devices"
Params = dict[str, Any]
MethodT = TypeVar("MethodT", bound=Predictor, covariant=True)


class Steps(Generic[MethodT]):
    """Compiled steps for one method. Parameters are unstacked: every device holds the same ones."""

    def __init__(self, learner: MethodT) -> None:
        self.learner = learner
        abstract = nnx.eval_shape(lambda: learner.network(nnx.Rngs(0)))
        self._graph, state = nnx.split(abstract)
        self._structure = jax.tree.structure(state)
        self.shapes: Params = _flatten(state)
        self._updates: dict[int, Program] = {}
        self.contributions = Program(jax.jit(self._contributions))
        own = hosts.devices() if len(hosts.devices()) < jax.device_count() else None
        self.score = Program(jax.pmap(self._score, AXIS, in_axes=(None, 0), out_axes=None, devices=own))

    def initial_params(self: "Steps[Learner]", seed: int = 0) -> Params:
        return jax.device_get(_flatten(self.learner.initial_state(seed)))

    def on_devices(self, params: Params) -> Params:
        """Moves parameters to the device, if there is only one. That saves a transfer in each later call."""
        is_placed = all(isinstance(array, jax.Array) for array in params.values())
        return params if is_placed or len(hosts.devices()) > 1 else jax.device_put(params)

    def network(self, params: Params) -> nnx.Module:
        return nnx.merge(self._graph, jax.tree.unflatten(self._structure, [params[name] for name in self.shapes]))

    def shard(self, batch_size: int) -> int:
        """Returns the number of windows on each device. It is enough for the batch, in whole micro-batches."""
        share = -(-batch_size // len(hosts.devices()))
        micro = min(self.learner.micro_batch or share, share)
        return -(-share // micro) * micro

    def update(self: "Steps[Learner]", steps: int) -> Program:
        """Returns the program from (params, optimiser state, batch, votes) to (params, optimiser state, totals).

        `totals` sums, over all devices, each loss, the weights and the votes to stop. `steps` is the
        length of the optimiser's schedule.
        """
        if steps not in self._updates:
            step = functools.partial(self._update, self.learner.optimizer(steps))
            step = jax.default_matmul_precision(self.learner.precision)(step)
            mapped = jax.pmap(step, AXIS, in_axes=(None, None, 0, 0), out_axes=None)
            self._updates[steps] = Program(mapped, is_light=self.learner.is_fused)
        return self._updates[steps]

    def _loss_sums(self: "Steps[Learner]", params: Params, batch: Batch) -> tuple[Array, Array]:
        sums = self.learner.loss_sums(self.network(params), batch)
        return sums.sum(), sums

    def _update(
        self: "Steps[Learner]",
        optimizer: optax.GradientTransformation,
        params: Params,
        state: Any,
        batch: Batch,
        vote: Array,
    ) -> tuple[Params, Any, Array]:
        gradient = jax.grad(self._loss_sums, has_aux=True)
        micro_batches = self._micro_batches(batch)
        if len(micro_batches.weight) == 1:
            sums = gradient(params, batch)
        else:
            # Fillers come last, and micro-batches that hold nothing else are skipped.
            used = jnp.where(micro_batches.weight.any(1), jnp.arange(len(micro_batches.weight)) + 1, 0).max()
            sums = lax.fori_loop(
                0,
                used,
                lambda i, total: optax.tree.add(total, gradient(params, jax.tree.map(lambda a: a[i], micro_batches))),
                (optax.tree.zeros_like(params), jnp.zeros(len(self.learner.loss_names), jnp.float32)),
            )
        (grads, losses), weight, votes = lax.psum((sums, batch.weight.sum(), vote), AXIS)
        updates, state = optimizer.update(optax.tree.scale(1 / jnp.where(weight > 0, weight, 1), grads), state, params)
        return optax.apply_updates(params, updates), state, jnp.append(losses, jnp.stack([weight, votes]))

    def _score(self, params: Params, batch: Batch) -> Scores:
        score = functools.partial(self.learner.scores, self.network(params))
        with jax.default_matmul_precision("float32"):
            scores = lax.all_gather(lax.map(score, self._micro_batches(batch)), AXIS)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[3:]), scores)

    def _contributions(self, params: Params, *arguments: Any) -> Array:
        with jax.default_matmul_precision("float32"):
            return self.learner.contributions(self.network(params), *arguments)

    def _micro_batches(self, batch: Batch) -> Batch:
        size = min(self.learner.micro_batch or len(batch.label), len(batch.label))
        return jax.tree.map(lambda array: array.reshape(-1, size, *array.shape[1:]), batch)


def make_steps(method: type[MethodT], config: Config, channels: int, window: int) -> Steps[MethodT]:
    """Returns the steps for a method. Runs that differ in their seed alone share them, and so compile once."""
    return _steps(method, _unseeded(config), channels, window)


@functools.lru_cache(maxsize=8)
def _unseeded(config: Config) -> Config:
    """Returns the settings with seed 0. It is cached because a stream asks often, and each new config is checked."""
    return dataclasses.replace(config, seed=0)


@functools.lru_cache(maxsize=8)
def _steps(method: type[Predictor], config: Config, channels: int, window: int) -> Steps:
    return Steps(method(config, channels, window, jax.default_backend()))


def _flatten(state: nnx.State) -> Params:
    """Returns the parameters by their path, which is how checkpoints name them."""
    leaves = jax.tree.leaves_with_path(nnx.to_pure_dict(state))
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def local_positions(shard: int) -> np.ndarray:
    """Returns the places in a global batch that this process feeds: [local devices, shard]."""
    first = sum(device.process_index < jax.process_index() for device in hosts.devices())
    return (first + np.arange(jax.local_device_count()))[:, None] * shard + np.arange(shard)

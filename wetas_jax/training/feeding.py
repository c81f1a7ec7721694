"""Streams windows to the devices, a batch at a time."""

import abc

import jax
import numpy as np

from wetas_jax.training import hosts
from wetas_jax.training.learner import Batch, Beliefs, Inputs, Scores
from wetas_jax.training.steps import Params, Steps, local_positions


class OnHost(Inputs, abc.ABC):
    """Inputs that a kernel on the host works on, without batches or devices."""

    @abc.abstractmethod
    def scores(self, steps: Steps, params: Params, indices: np.ndarray) -> Scores:
        """Returns the scores of these windows. For new data, all fields but `points` may be None."""

    @abc.abstractmethod
    def contributions(self, steps: Steps, params: Params, indices: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """Returns `Learner.contributions` for the points that `marks` [windows, time] selects: [points, channels]."""


class Feed:
    """Makes batches and scores them. Each process copies only the windows that its own devices take."""

    def __init__(self, inputs: Inputs, steps: Steps, seed: int = 0, *, batch_size: int | None = None) -> None:
        self.inputs, self.windows, self._steps, self.seed = inputs, inputs.windows, steps, seed
        self._shard = steps.shard(batch_size or steps.learner.config.batch_size)

    def batch(
        self, indices: np.ndarray, weights: np.ndarray | None = None, epoch: int = 0, beliefs: Beliefs | None = None
    ) -> Batch:
        """Returns arrays [local devices, shard, ...]. Places past the last index repeat a window at weight 0.

        With `beliefs`, it is a training batch, and has targets.
        """
        places = local_positions(self._shard).ravel()
        within, learner = np.minimum(places, len(indices) - 1), self._steps.learner
        weight = (places < len(indices)) * (1 if weights is None else weights[indices[within]])
        rng = np.random.default_rng([self.seed, epoch, indices[0]])
        noise = rng.standard_normal((len(indices), learner.channels), np.float32)[within]
        seed = rng.integers(2**32, size=len(indices), dtype=np.uint32)[within]
        flat = self.inputs.batch(indices[within])._replace(weight=weight.astype(np.float32), noise=noise, seed=seed)
        flat = flat._replace(targets=None if beliefs is None else self.inputs.targets(indices[within], beliefs))
        return jax.tree.map(lambda array: array.reshape(-1, self._shard, *array.shape[1:]), flat)

    def scores(self, params: Params, indices: np.ndarray | None = None) -> Scores:
        """The scores of these windows, or of all."""
        indices = np.arange(len(self.windows)) if indices is None else indices
        if isinstance(self.inputs, OnHost):
            return self.inputs.completed(self.inputs.scores(self._steps, params, indices), indices)
        size, results = self._shard * len(hosts.devices()), None
        batch, params = self.batch(indices[:size]), self._steps.on_devices(params)
        for first in range(0, len(indices), size):
            pending = self._steps.score(params, batch)
            if first + size < len(indices):  # The next batch is made while the devices work.
                batch = self.batch(indices[first + size : first + 2 * size])
            scores = jax.device_get(pending)
            results = results or jax.tree.map(lambda a: np.empty((len(indices), *a.shape[1:]), a.dtype), scores)
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(scores), strict=True):
                whole[first : first + size] = part[: len(indices) - first]
        assert results is not None
        return self.inputs.completed(results, indices)

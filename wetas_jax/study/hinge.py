"""How much the alignment loss has to say while the paper's WETAS trains."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from wetas_jax.training.job import Job
from wetas_jax.training.learner import Batch
from wetas_jax.training.steps import Params, Steps

_PER_CLASS = 24  # Training instances, the same ones each time.
_AT_ONCE = 2


def measure(job: Job, params: Params) -> dict[str, float]:
    """By class, the share of instances whose hinge is active and the share of points with a positive logit.

    `gradient_share` is |a| / (|a| + |c|), where a and c are the gradients of the alignment and classification losses
    over the training split, in which each class's sample stands for the whole class.
    """
    train, inputs = job.instances["train"], job.feeds["train"].inputs
    rng, found, total = np.random.default_rng(0), dict[str, float](), None
    for name, members in (("anomalous", train.labels), ("normal", train.normal)):
        sample = rng.permutation(np.flatnonzero(members))[:_PER_CLASS]
        active, positive = list[bool](), list[float]()
        for part in np.resize(sample, (-(-len(sample) // _AT_ONCE), _AT_ONCE)):
            new = np.arange(_AT_ONCE) < len(sample) - len(active)
            weight = (new * members.sum() / len(sample)).astype(np.float32)
            batch = inputs.batch(part)._replace(weight=weight, seed=part.astype(np.uint32))
            gradients, (hinge, logits) = _probe(job.steps, params, batch)
            total = gradients if total is None else optax.tree.add(total, gradients)
            active += list(np.asarray(hinge)[new] > 0)
            positive += list((np.asarray(logits)[new] > 0).mean(1))
        found |= {f"active_{name}": float(np.mean(active)), f"positive_{name}": float(np.mean(positive))}
    assert total is not None
    classification, alignment = (float(optax.tree.norm(one)) for one in total)
    return found | {"gradient_share": alignment / (alignment + classification or 1)}


@functools.partial(jax.jit, static_argnums=0)
def _probe(steps: Steps, params: Params, batch: Batch) -> tuple[list[Any], tuple[Array, Array]]:
    """The gradient of each weighted loss, the hinges and the point logits."""
    learner = steps.learner
    losses, pull_back = jax.vjp(lambda params: jnp.stack(learner.losses(steps.network(params), batch)), params)
    gradients = [pull_back(jnp.zeros_like(losses).at[index].set(batch.weight))[0] for index in range(2)]
    return gradients, (losses[1], learner.point_logits(steps.network(params), batch))

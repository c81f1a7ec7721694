"""Measures why the paper's WETAS does as it does: what its alignment loss contributes, and where its logits lie."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from wetas_jax.evaluation.metrics import judged, overlap, point_truth
from wetas_jax.runs.outcome import Outcome
from wetas_jax.training.job import Job
from wetas_jax.training.learner import Batch
from wetas_jax.training.steps import Params, Steps

_QUANTILES = np.linspace(0.02, 0.98, 25)  # Each of these quantiles of the logits is tried as the level, in place of 0.

# The figures come from this many training windows of each class, which are the same ones each time.
_PER_CLASS = 24
# They are probed in batches of this size, which bounds the memory.
_AT_ONCE = 2


def hinge(job: Job, params: Params) -> dict[str, float]:
    """Returns one line of hinge.csv.

    For each class, `active_CLASS` is the share of windows whose hinge is above 0, and `positive_CLASS` is the share
    of points with a positive logit. `gradient_share` is |a| / (|a| + |c|), where a and c are the gradients of the
    alignment and classification losses over the training split. Each class's sample stands for the whole class.
    """
    train, inputs = job.windows["train"], job.feeds["train"].inputs
    rng, found = np.random.default_rng(0), dict[str, float]()
    # NumPy adds up the gradients, because JAX would compile a program for each operation and each parameter's shape.
    totals = {key: np.zeros((2, *array.shape), np.float32) for key, array in params.items()}
    for name, members in (("anomalous", train.labels), ("normal", train.normal)):
        sample = rng.permutation(np.flatnonzero(members))[:_PER_CLASS]
        active, positive = list[bool](), list[float]()
        for part in np.resize(sample, (-(-len(sample) // _AT_ONCE), _AT_ONCE)):
            # The last batch may be filled with repeats, which get no weight.
            new = np.arange(_AT_ONCE) < len(sample) - len(active)
            weight = (new * members.sum() / len(sample)).astype(np.float32)
            batch = inputs.batch(part)._replace(weight=weight, seed=part.astype(np.uint32))
            gradients, hinges, logits = jax.device_get(_probe(job.steps, params, batch))
            for key, gradient in gradients.items():
                totals[key] += gradient
            active += list(hinges[new] > 0)
            positive += list((logits[new] > 0).mean(1))
        found |= {f"active_{name}": float(np.mean(active)), f"positive_{name}": float(np.mean(positive))}
    flat = np.concatenate([total.reshape(2, -1) for total in totals.values()], axis=1, dtype=np.float64)
    classification, alignment = np.linalg.norm(flat, axis=1).tolist()
    return found | {"gradient_share": alignment / (alignment + classification or 1)}


@functools.partial(jax.jit, static_argnums=0)
def _probe(steps: Steps, params: Params, batch: Batch) -> tuple[Params, Array, Array]:
    """Returns the gradients of the two weighted losses, stacked on a first axis, then the hinges and the point logits.

    The network runs forward once, and one compiled backward pass serves both losses in turn.
    """

    def _losses(params: Params) -> tuple[Array, Array]:
        network: Any = steps.network(params)
        points, window = network(batch.x)
        return jnp.stack(steps.learner.losses(lambda _: (points, window), batch)), points

    losses, pull_back, logits = jax.vjp(_losses, params, has_aux=True)
    (gradients,) = lax.map(pull_back, jnp.eye(2, dtype=losses.dtype)[:, :, None] * batch.weight[None, None])
    return gradients, losses[1], logits


def level(outcome: Outcome) -> dict[str, float] | None:
    """Returns the median logit in anomalous validation windows, the best shift of all logits, and its test F1.

    A shift moves the segments that DTW finds, but changes no pseudo-label. It is chosen on validation point labels,
    which the method may not use, so the F1 is a diagnosis and not a result. Returns None unless both splits have
    points that are labelled anomalous.
    """
    model, truth = outcome.model, dict[str, np.ndarray]()
    for split in ("valid", "test"):
        truth[split] = np.concatenate(point_truth(outcome.inputs[split].windows) or [np.zeros(0, bool)])
        if not truth[split].any():
            return None

    def _f1(split: str, shift: float) -> float:
        scores, windows = outcome.scores[split], outcome.inputs[split].windows
        marked = judged(windows, model.learner.decide(scores, windows, model.decision | {"level": -shift})[0])
        return overlap(np.concatenate(marked), truth[split])["f1"] or 0.0

    logits = outcome.scores["valid"].points[outcome.inputs["valid"].windows.labels]
    shift = max([0.0, *(-np.quantile(logits, _QUANTILES)).tolist()], key=functools.partial(_f1, "valid"))
    return {"median_logit": float(np.median(logits)), "shift": shift, "shifted_f1": _f1("test", shift)}

"""Applies a decision to the fast preset's scores, and so marks the anomalous rows."""

import dataclasses

import numpy as np
from scipy.ndimage import grey_opening, maximum_filter1d

from wetas_jax.data.series import covered
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.decoding import CONTRAST, PENALTY, Segments, averaged, decode
from wetas_jax.methods.fast.short_events import Sources, row_bounds
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.training.learner import Decision, Scored, Scores

NETWORKS = ("chain", "sum", "local", "unet")
MEMBERS = (*NETWORKS, "rule")  # A model of format 4 has no rule, and its scores and its decision end before that.
_BRIEF = 9  # A peak of fewer steps than this is brief.


@dataclasses.dataclass(frozen=True)
class Context:
    """What the fast preset keeps in `Scores.extra`, to turn the scores into marked rows."""

    sources: Sources
    # A cache of the segments in these scores, keyed by the settings of the decoding. Training finds them while it fits
    # the decision, and needs the same ones for its results.
    decoded: dict[tuple[float, ...], Segments] = dataclasses.field(default_factory=dict)


def step_logits(scores: Scores, decision: Decision) -> np.ndarray:
    """Returns the logit of the members' mean probability for each step: [windows, steps]."""
    logits = averaged(scores.points, _weights(decision))
    if "beyond_doubt" not in decision:
        return logits
    # Most members wait for a fault to last. A brief one that is like no normal step pays for a segment by itself. The
    # chain says where it is, since it alone does not spread an event in time.
    is_beyond = scores.points[:, MEMBERS.index("sum")] > decision["beyond_doubt"]
    enough = np.float32((decision["level"] + decision["penalty"] + 1) / (1 - CONTRAST))
    some = np.flatnonzero((is_beyond & (logits < enough)).any(1))
    chain = scores.points[some, MEMBERS.index("chain")]
    is_peak = chain >= np.maximum(maximum_filter1d(chain, _BRIEF) - 1, grey_opening(chain, (1, _BRIEF)) + 1)
    logits[some] = np.where(is_peak & is_beyond[some], logits[some].clip(enough), logits[some])
    return logits


def segments(scored: Scored, decision: Decision, most: int, backend: str) -> Segments:
    """Returns the segments in steps, before their ends are moved. There are up to `most` of them in two windows."""
    (scores, windows), level, penalty = scored, decision["level"], decision.get("penalty", PENALTY)
    decoded, key = scores.extra.decoded, (level, penalty, decision.get("beyond_doubt", 0), *_weights(decision))
    if key not in decoded:
        logits = step_logits(scores, decision)
        decoded[key] = decode(logits, windows, level, most, backend, decision["weight_chain"], penalty)
    return decoded[key]


def marks(found: Segments, scores: Scores, windows: Windows, decision: Decision) -> list[np.ndarray]:
    """Joins the segments and moves their ends as the decision says, and returns each series' anomalous rows."""
    found = found.bridged(decision.get("bridge", 0)).moved(decision["trim_start"], decision["trim_end"])
    grid = Grid(windows.window)
    if decision.get("row_ends"):
        bounds = row_bounds(found, scores.points[:, MEMBERS.index("chain")] > 0, scores.extra.sources, grid)
    else:
        bounds = grid.first_rows(found.bounds)
    return windows.per_series(covered(bounds, len(windows) * grid.window).reshape(-1, grid.window))


def _weights(decision: Decision) -> list[float]:
    return [decision[f"weight_{name}"] for name in MEMBERS if f"weight_{name}" in decision]

"""How a method turns its scores into segments, and what its decision means."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from wetas_jax.data.splits.windows import Windows
from wetas_jax.training.inputs import Scores

Decision = dict[str, float]  # The numbers that turn scores into segments. `threshold` is tau*, as a logit.


class Scored(NamedTuple):
    scores: Scores
    windows: Windows


class Cutoff(NamedTuple):
    """How a decision treats the scores that the user sees. The report draws it."""

    logit: float | None  # It has the scale of `series_logits`, and is None where no one line divides the scores.
    meaning: str  # Whole sentences for the user, who sees the logit as "the line".


class Decoding:
    """Applies a decision to scores. By default a point is marked where its logit reaches the decision's threshold."""

    headline = "f1"  # The metric by which the method is usually judged.
    has_sensitivity = True  # Whether `lowered` can move its decision.

    def decide(self, scores: Scores, windows: Windows, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        """Returns whether each point of each series is anomalous, and whether each window is."""
        marked = windows.per_series(scores.points[:, 0] >= decision["threshold"])
        return marked, windows.peaks(marked)

    def series_logits(self, scores: Scores, windows: Windows, decision: Decision) -> list[np.ndarray]:
        """The point scores that the user sees."""
        return windows.per_series(scores.points.mean(1))

    def rate(self, peaks: np.ndarray, decision: Decision) -> dict[str, np.ndarray]:
        """The `score` of segments with these highest logits, and any further columns."""
        return {"score": expit(peaks).round(4)}

    def credited(self, totals: np.ndarray, scaler: Any, decision: Decision) -> np.ndarray:
        """What each channel adds to each segment [segments, channels], given what it adds through the network."""
        return totals

    def lowered(self, decision: Decision, nats: float) -> Decision:
        """The decision that asks for so many nats less evidence before it marks a point. `nats` may be negative.

        This default and that of `cutoff` serve a decision whose `threshold` and `level` are logits of points.
        """
        return decision | {name: decision[name] - nats for name in ("threshold", "level") if name in decision}

    def cutoff(self, decision: Decision) -> Cutoff:
        """Where the decision lies among the point scores, and what it means there."""
        if "level" in decision:
            return Cutoff(
                decision["level"],
                "A segment needs scores that stay above the line for a while, or rise well above it. The model "
                "then moves its ends as the labels taught it, so they need not lie on the line, and a short segment "
                "may vanish.",
            )
        return Cutoff(decision.get("threshold"), "A point is marked where its score reaches the level.")

    def alternatives(self, decision: Decision) -> dict[str, Decision]:
        """Other decisions for the same scores. metrics.json has the figures of each under its name."""
        return {}

    def advice(self, decision: Decision, train: Scored, valid: Scored) -> str | None:
        """A warning at the end of a run, if another setting would serve the user better."""
        return None

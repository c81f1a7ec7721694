"""Averages small networks, the members, each of which reads its own view of the signal."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from wetas_jax.data.series import Series, covered, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.alignment import aligned
from wetas_jax.stored import fast
from wetas_jax.stored.ensemble import networks
from wetas_jax.stored.ensemble.norms import Norms
from wetas_jax.stored.ensemble.views import EnsembleConfig, Geometry, ViewInputs, view_of
from wetas_jax.training.learner import Batch, Cutoff, Decision, Predictor, Scores

_MEMBERS = ("range", "drift", "peak", "shape", "excess", "surge", "level", "spectrum", "profile")
_BOUND = 8.0  # The largest size of a logit, so that no member can overrule all the others.
_SCORE_SCALE = 4  # Divides the logits that users see, so that strong anomalies still differ in their scores.
_WITHIN_BOUND = 0.9999  # Keeps arctanh finite where a logit has rounded to the bound itself.


class EnsemblePredictor(Predictor[EnsembleConfig]):
    """A batch has no `x`. Its `extra` holds the views by name, each as [batch, steps, kinds, channels]."""

    def __init__(self, config: EnsembleConfig, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform, labels=config.label_length)
        self.geometry, self.micro_batch = Geometry.of(config, window), fast.micro_batch(window, channels, platform)
        self._members = [name for name in _MEMBERS if name in config.members.split("+")]

    def windows(self, series: Sequence[Series]) -> Windows:
        return Windows(series, self.window, incomplete=self.config.incomplete_labels)

    def restore_scaler(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Norms:
        return Norms.restored(header, arrays)

    def inputs(self, windows: Windows, scaler: Norms, split: str | None = None) -> ViewInputs:
        return ViewInputs(windows, scaler, self.geometry, self._members)

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return fast.placeholders("members", {name: networks.weight_names(name) for name in self._members})

    def scores(self, network: Any, batch: Batch) -> Scores:
        return Scores(self._member_logits(network, batch.extra).mean(1, keepdims=True), None, None)

    def reference(self, batch: Batch, marks: np.ndarray) -> None:
        return None

    def contributions(self, network: Any, batch: Batch, marks: Array, neutral: None) -> Array:
        """Returns each view's change from a neutral view, times the gradient halfway between the two.

        The neutral view is 0 for an excess. For any other view, it is the mean over the unmarked steps.
        """

        def _change(name: str, view: Array) -> Array:
            if name in networks.MONOTONE:
                return view
            stride, halo = self.geometry.layout(name)
            rest = (batch.real & ~marks)[:, ::stride, None, None]
            return view - (view[:, halo : halo + rest.shape[1]] * rest).sum(1, keepdims=True) / (
                1 + rest.sum(1, keepdims=True)
            )

        def _marked_logits(views: dict[str, Array]) -> Array:
            return jnp.where(marks[:, None], self._member_logits(network, views), 0).sum()

        changes = {name: _change(name, view) for name, view in batch.extra.items()}
        gradients = jax.grad(_marked_logits)({name: batch.extra[name] - changes[name] / 2 for name in changes})
        total = jnp.zeros((), jnp.float32)
        for name, change in changes.items():
            stride, halo = self.geometry.layout(name)
            total += (gradients[name] * change).sum(2)[:, halo:].repeat(stride, axis=1)[:, : self.window] / stride
        return total

    def decide(self, scores: Scores, windows: Windows, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        """A segment costs one logit over the smoothing's width, and its peak must reach the threshold."""
        logits, marked = _logits(scores, windows, decision), []
        gains = [one - decision["level"] for one in logits]
        found = aligned(gains, self.window, decision["smoothing"], self.config.label_length, self.backend)
        for one, bounds in zip(logits, map(runs, found), strict=True):
            peaks = np.array([one[start:stop].max() for start, stop in bounds.tolist()])
            kept = bounds[peaks >= decision["threshold"]]
            marked.append(covered(_moved(kept, len(one), decision["trim_start"], decision["trim_end"]), len(one)))
        return marked, windows.peaks(marked)

    def series_logits(self, scores: Scores, windows: Windows, decision: Decision) -> list[np.ndarray]:
        """Returns the logits without the tanh that bounds them, so that strong anomalies still differ."""
        return [_unbounded(one) for one in _logits(scores, windows, decision)]

    def cutoff(self, decision: Decision) -> Cutoff:
        peak = np.clip(max(decision["threshold"], decision["level"]), -_BOUND, _BOUND)
        return Cutoff(float(_unbounded(peak)), fast.PEAK_RULE)

    def rate(self, peaks: np.ndarray, decision: Decision) -> dict[str, np.ndarray]:
        bounded = _BOUND / _WITHIN_BOUND * np.tanh(peaks * _SCORE_SCALE / _BOUND)
        confidence = expit(decision["confidence_slope"] * bounded + decision["confidence_offset"])
        return {"score": expit(peaks).round(6), "confidence": confidence.round(4)}

    def _member_logits(self, network: Any, views: dict[str, Array]) -> Array:
        """Returns the mean of each member's replicas, as [batch, members, time]."""
        members = []
        for name in self._members:
            stride, halo = self.geometry.layout(name)
            logits = networks.logits(name, network.members[name], views[view_of(name)])[..., halo:]
            shares = _BOUND * jnp.tanh(logits / _BOUND) * np.float32(1 / logits.shape[1])
            members.append(shares.sum(1).repeat(stride, 1)[:, : self.window])
        return jnp.stack(members, axis=1)


def _logits(scores: Scores, windows: Windows, decision: Decision) -> list[np.ndarray]:
    """Joins the windows' logits into series, smooths them, and fills short dips."""
    width, reach = int(decision["smoothing"]) | 1, int(decision["bridging"] * windows.window)
    return [fast.bridged(uniform_filter1d(one, width), reach) for one in windows.per_series(scores.points[:, 0])]


def _moved(bounds: np.ndarray, length: int, start: float, end: float) -> np.ndarray:
    """Moves both ends inwards by so many points, or outwards if negative. An end at the series' edge stays."""
    moves = np.array([start, end])
    share = np.minimum(1, fast.MOST_TRIMMED * np.diff(bounds) / max(moves.clip(0).sum(), 1e-9))
    steps = np.round(np.where(moves > 0, share, 1) * moves * [1, -1]).astype(np.int64)
    first, stop = (bounds + np.where(bounds == [0, length], 0, steps)).clip(0, length).T
    first = np.minimum(first, bounds[:, 1] - 1)
    return np.stack([first, np.maximum(stop, first + 1)], axis=1)


def _unbounded(logits: np.ndarray) -> np.ndarray:
    return _BOUND / _SCORE_SCALE * np.arctanh(logits * np.float32(_WITHIN_BOUND / _BOUND))

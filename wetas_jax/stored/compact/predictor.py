"""Averages small networks that read fixed features, and cuts the series' logits into segments."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array
from scipy.ndimage import uniform_filter1d

from wetas_jax.data.series import Series, covered, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.alignment import aligned
from wetas_jax.methods.paper.settings import WetasConfig
from wetas_jax.stored import fast
from wetas_jax.stored.compact import networks
from wetas_jax.stored.compact.networks import Features
from wetas_jax.stored.compact.ranges import RangeInputs, RangeScaler
from wetas_jax.training.learner import Batch, Cutoff, Decision, Predictor, Scores

_KINDS = ("drift", "range", "signed", "magnitude")
_BOUND = 6.0  # The largest size of a logit.
_PENALTY = 6.0  # The cost of a segment, in logits, for each of the points that one smoothed logit spans.
_PIECE = 32  # The number of points whose contributions are computed at once.
_HALO = 2  # The points on each side of such a piece that interact with it.


@dataclasses.dataclass(frozen=True)
class CompactConfig(WetasConfig):
    design = "fast-1"

    inputs: str = "range"  # The kinds of features of the networks that are averaged, joined by +.
    stride: int = 1  # The points in each step of the networks.
    smoothing: int = 1  # The steps over which their logits are averaged.


class CompactPredictor(Predictor[CompactConfig]):
    def __init__(self, config: CompactConfig, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform, labels=config.label_length)
        self.micro_batch = fast.micro_batch(window, channels, platform)
        self._stride = min(config.stride, window)
        self._span = min(self._stride * config.smoothing, window)  # The points that one smoothed logit spans.
        kinds = [kind for kind in _KINDS if kind in config.inputs.split("+")]
        self._kinds = {f"{kind}-{self._stride}-{config.smoothing}": kind for kind in kinds}  # By the network's name.

    def windows(self, series: Sequence[Series]) -> Windows:
        return Windows(series, self.window)

    def restore_scaler(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> RangeScaler:
        return RangeScaler.restored(header, arrays)

    def inputs(self, windows: Windows, scaler: RangeScaler, split: str | None = None) -> RangeInputs:
        return RangeInputs(windows, scaler)

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        names = {name: networks.weight_names(kind, self._stride) for name, kind in self._kinds.items()}
        return fast.placeholders("networks", names)

    def scores(self, network: Any, batch: Batch) -> Scores:
        features, points = Features(batch.x, batch.extra), []
        for name, kind in self._kinds.items():
            logits = networks.logits(kind, network.networks[name], features.blocks(kind, self._stride))
            bounded = jnp.where(batch.real[:, None, :: self._stride], _BOUND * jnp.tanh(logits / _BOUND), -_BOUND)
            points.append(bounded.mean(1).repeat(self._stride, axis=1)[:, : self.window])
        return Scores(jnp.stack(points, axis=1), None, None)

    def contributions(self, network: Any, batch: Batch, marks: Array, neutral: Array) -> Array:
        """Returns what each value adds to the marked logits.

        At stride 1 a logit reads only its neighbours, so only the pieces that hold a marked point are computed.
        """
        if self._stride > 1 or self.window <= 2 * _PIECE:
            return super().contributions(network, batch, marks, neutral)
        count, whole = -(-self.window // _PIECE), super().contributions
        points = (np.arange(count) * _PIECE)[:, None] + np.arange(-_HALO, _PIECE + _HALO)
        inside, points = (points >= 0) & (points < self.window), points.clip(0, self.window - 1)
        wanted = (marks[:, points] & inside[None])[..., _HALO:-_HALO].any(2).ravel()
        order = jnp.argsort(~wanted)

        def _add(group: Array, total: Array) -> Array:
            rows, pieces = jnp.divmod(jax.lax.dynamic_slice(order, [group * len(marks)], [len(marks)]), count)
            at = rows[:, None], jnp.asarray(points)[pieces]
            part = Batch(
                batch.x[at], batch.real[at], batch.label[rows], extra=jax.tree.map(lambda a: a[rows], batch.extra)
            )
            # Beyond an edge of the window the value repeats, as it does in `Features`, and its logit does not count.
            counted = part._replace(real=part.real & jnp.asarray(inside)[pieces])
            return total.at[rows, pieces].set(whole(network, counted, marks[at], neutral[rows])[:, _HALO:-_HALO])

        empty = jnp.zeros((len(marks), count, _PIECE, self.channels), jnp.float32)
        total = jax.lax.fori_loop(0, -(-wanted.sum() // len(marks)), _add, empty)
        return total.reshape(len(marks), -1, self.channels)[:, : self.window]

    def decide(self, scores: Scores, windows: Windows, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        logits = [fast.bridged(one, self.window) for one in windows.per_series(scores.points.mean(1))]
        gains, marked = [one - decision["level"] for one in logits], []
        found = aligned(gains, self.window, _PENALTY * self._span, self.config.label_length, self.backend)
        for one, bounds in zip(logits, map(runs, found), strict=True):
            kept = bounds[self._evidence(one, bounds) >= decision["threshold"]]
            marked.append(covered(_trimmed(kept, len(one), decision["trim_start"], decision["trim_end"]), len(one)))
        return marked, windows.peaks(marked)

    def cutoff(self, decision: Decision) -> Cutoff:
        """Returns the line to draw. A coarse network's threshold applies to a sum, so its level is drawn instead."""
        return super().cutoff(decision) if self._span > 1 else Cutoff(decision["threshold"], fast.PEAK_RULE)

    def _evidence(self, logits: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Returns each segment's peak. A coarse network suits weak anomalies, so its evidence is summed instead."""
        if not len(bounds):
            return np.empty(0, np.float32)
        smoothed = np.append(uniform_filter1d(logits, self._span), np.float32(0))
        join = np.maximum if self._span == 1 else np.logaddexp
        return (join.reduceat(smoothed, bounds.ravel())[::2] - np.log(self._span)).astype(np.float32)


def _trimmed(bounds: np.ndarray, length: int, start: float, end: float) -> np.ndarray:
    """Returns the bounds, moved inwards by so many points. An end at the edge of the series stays there."""
    share = np.minimum(1, fast.MOST_TRIMMED * np.diff(bounds) / max(start + end, 1e-9))
    return bounds + np.where(bounds == [0, length], 0, (share * [start, -end]).astype(np.int64))

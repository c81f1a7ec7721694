"""The fast preset without labels. One member that needs no training takes the place of the networks.

It adds two views of how unusual a step is: the total excess over the series' own normal ranges, and the Mahalanobis
distance of all channels' residuals and amplitudes, which also sees a broken relation.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.data.splits.scaling import thin
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.excerpts import Measured
from wetas_jax.methods.fast.inputs import MeasuredInputs
from wetas_jax.methods.fast.learner import FastLearner
from wetas_jax.methods.fast.references import References
from wetas_jax.methods.fast.steps import BANDS
from wetas_jax.methods.fast.views import EXCESSES, OWN, OWN_BANDS, SIGNED
from wetas_jax.training.learner import Batch, Decision, Inputs, Scores
from wetas_jax.training.steps import Params

_VIEWS = 1 + BANDS  # The last signed views of each channel are its residual and its amplitudes.
_FAR = 50  # They are clipped at this many deviations, so that an error code cannot swamp the covariance.
_LEAST_DEVIATION = 0.2
# The distance and the total excess have at least these deviations, so that a slight excess in clean data counts little.
_LEAST_SPREADS = (0.01, 2.0)
_RIDGE = 0.01
_MOST_RELATED = 400  # With more channels than this, the distance ignores their correlations.
_SPANS = (0, 1 / 16, 1 / 4)  # A score is the mean of moving averages over these shares of a window, and three steps.
_WINDOWS_AT_ONCE = 64


class Oddness(nnx.Module):
    def __init__(self, channels: int) -> None:
        size = _VIEWS * channels
        shapes = (size,), (size,), (size, size) if channels <= _MOST_RELATED else (size,), (2, 2)
        # `moments` holds the usual values of the distance and of the total excess, and then their deviations.
        self.centre, self.spread, self.precision, self.moments = (nnx.Param(np.ones(one, np.float32)) for one in shapes)

    def terms(self, features: Float[Array, "batch steps features"]) -> Float[Array, "batch steps terms"]:
        """Returns the terms whose sum is the squared distance."""
        z, precision = (_linear(features) - self.centre[None, None]) / self.spread[None, None], self.precision[...]
        return z * (z @ precision if precision.ndim == 2 else z * precision[None, None])


class _ScanInputs(MeasuredInputs):
    """Gives each amplitude its usual value near a series' ends, where mirrored rows would make it look unusual."""

    def batch(self, indices: np.ndarray) -> Batch:
        batch, grid, sources = super().batch(indices), self.grid, self._sources.take(indices)
        excerpts = [self._parts[part].excerpt for part in sources.part]
        starts = np.array([one.start for one in excerpts]) + sources.place * grid.window
        rows = starts[:, None] + grid.middles
        room = np.minimum(rows, np.array([len(one.values) for one in excerpts])[:, None] - 1 - rows)
        features, channels = batch.extra.features, len(self._shared.typical)
        excess = batch.extra.excess.reshape(len(rows), grid.steps, EXCESSES, channels)
        for band, width in enumerate(grid.widths):
            is_mirrored, first = room < 2 * width, (SIGNED - BANDS + band) * channels
            features[is_mirrored, first : first + channels] = 0
            for place in OWN_BANDS[band]:
                features[is_mirrored, place - EXCESSES] = excess[is_mirrored[:, grid.core], place] = 0
        return batch


class ScanLearner(FastLearner):
    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return Oddness(self.channels)

    def measured_inputs(self, windows: Windows, parts: Sequence[Measured], references: References) -> Inputs:
        return _ScanInputs(windows, parts, references)

    def scores(self, network: Any, batch: Batch) -> Scores:
        features, (usual, deviation) = batch.extra.features.astype(jnp.float32), network.moments[:, None, None]
        oddness = ((_both(features, network.terms(features).sum(2)) - usual) / deviation).sum(2)
        logits = 2 * jnp.arcsinh(oddness @ self._smoothing()) - 4
        steps = jnp.where(batch.real[:, :: self.grid.stride], logits.clip(-12, 12), -12)[:, None]
        return Scores(steps, steps.max(2), jnp.zeros((len(steps), 1)))

    def contributions(self, network: Any, batch: Batch, marks: Array, neutral: Array) -> Array:
        features, (usual, deviation) = batch.extra.features.astype(jnp.float32)[:, self.grid.core], network.moments[...]
        terms = network.terms(features).reshape(*features.shape[:2], _VIEWS, -1).sum(2)
        distance = terms.sum(2, keepdims=True).clip(0)
        excess = batch.extra.excess.astype(jnp.float32).reshape(*features.shape[:2], EXCESSES, -1)[:, :, OWN].sum(2)
        # A channel counts only by what it adds beyond its usual part of the distance.
        beyond = (terms - jnp.expm1(usual[0]) / self.channels) / (1 + distance)
        shares = beyond * (jnp.log1p(distance) - usual[0]).clip(0) / deviation[0] + excess / deviation[1]
        return shares.repeat(self.grid.stride, axis=1)[:, : self.window]

    def rate(self, peaks: np.ndarray, decision: Decision) -> dict[str, np.ndarray]:
        """No label says how often such a segment is real, so there is no confidence."""
        return {"score": (1 / (1 + np.exp(-peaks))).round(6)}

    def fitted(self, inputs: Inputs) -> Params:
        """Returns the weights of `Oddness` for these windows, of which it looks at an even sample."""
        sample, steps = thin(inputs.windows, np.arange(len(inputs.windows))), []
        for batch in map(inputs.batch, np.array_split(sample, -(-len(sample) // _WINDOWS_AT_ONCE))):
            steps.append(batch.extra.features[:, self.grid.core][batch.real[:, :: self.grid.stride]])
        features = (every := np.concatenate(steps))[:: 1 + len(every) // 20_000].astype(np.float32)
        x = _linear(features).astype(np.float64)
        centre, spread = x.mean(0), np.hypot(x.std(0), _LEAST_DEVIATION)
        z = (x - centre) / spread
        if self.channels <= _MOST_RELATED:
            precision = np.linalg.inv(z.T @ z / len(z) + _RIDGE * np.eye(len(centre)))
            distances = (z @ precision * z).sum(1)
        else:
            distances = z**2 @ (precision := 1 / (z.var(0) + _RIDGE))
        both = _both(features, distances)
        moments = np.stack([np.median(both, axis=0), np.hypot(both.std(0), _LEAST_SPREADS)])
        params = {"centre": centre, "spread": spread, "precision": precision, "moments": moments}
        return {name: one.astype(np.float32) for name, one in params.items()}

    def _smoothing(self) -> np.ndarray:
        """Returns the matrix [steps with context, steps] that takes the moving averages."""
        grid = self.grid
        apart = np.abs(np.arange(-grid.margin, grid.steps + grid.margin)[:, None] - np.arange(grid.steps))
        boxes = [apart <= min(max(int(span * grid.steps / 2), 1), grid.margin) for span in _SPANS]
        return np.mean([box / box.sum(0) for box in boxes], axis=0).astype(np.float32)


def _linear(features: Any) -> Any:
    """Returns the residuals and the amplitudes among the features, without their logarithmic scale."""
    xp, channels = features.__array_namespace__(), (features.shape[-1] - 2 * EXCESSES) // SIGNED
    own, limit = features[..., (SIGNED - _VIEWS) * channels : SIGNED * channels], float(np.log(_FAR))
    return xp.concat(
        [xp.sinh(own[..., :channels].clip(-limit, limit)), xp.exp(own[..., channels:].clip(max=limit))], axis=-1
    )


def _both(features: Any, distances: Any) -> Any:
    """Returns the logarithm of the squared distance beside the total excess: [..., 2]."""
    xp = features.__array_namespace__()
    return xp.stack([xp.log1p(distances.clip(0)), xp.expm1(features[..., -EXCESSES:][..., OWN]).sum(-1)], axis=-1)

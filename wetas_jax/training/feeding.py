"""Streams instances to the devices, a batch at a time."""

import jax
import numpy as np

from wetas_jax.data.instances import Instances
from wetas_jax.data.ranges import references
from wetas_jax.data.scaling import Scaler
from wetas_jax.training.learner import Batch, Scores
from wetas_jax.training.steps import Params, Steps, local_positions


class Feed:
    """Each process copies only the instances that its own devices take."""

    def __init__(self, instances: Instances, scaler: Scaler, steps: Steps) -> None:
        self.instances, self._steps = instances, steps
        self.statistics = [scaler.statistics(series, instances.window) for series in instances.series]
        self._references = references(instances, self.statistics) if steps.learner.uses_ranges else None
        self._shard = steps.shard(steps.learner.config.batch_size)

    def batch(self, indices: np.ndarray, weights: np.ndarray | None = None, stream: int = 0) -> Batch:
        """[local devices, shard, ...]. Places past the end of `indices` repeat an instance at weight 0."""
        places = local_positions(self._shard).ravel()
        chosen = indices[np.minimum(places, len(indices) - 1)]
        weight = (places < len(indices)) * (1 if weights is None else weights[chosen])
        key = np.stack([np.full_like(chosen, stream), chosen], axis=1).astype(np.uint32)
        x, real = self.instances.gather(chosen, self.statistics)
        reference = None if self._references is None else self._references(chosen)
        flat = Batch(x, real, self.instances.labels[chosen], weight.astype(np.float32), key, reference)
        return jax.tree.map(lambda array: array.reshape(-1, self._shard, *array.shape[1:]), flat)

    def scores(self, params: Params, indices: np.ndarray | None = None) -> Scores:
        """The scores of these instances, or of all."""
        indices = np.arange(len(self.instances)) if indices is None else indices
        size, results = self._shard * jax.device_count(), None
        for first in range(0, len(indices), size):
            chosen = indices[first : first + size]
            scores = jax.device_get(self._steps.score(params, self.batch(chosen)))
            results = results or jax.tree.map(lambda a: np.empty((len(indices), *a.shape[1:]), a.dtype), scores)
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(scores), strict=True):
                whole[first : first + size] = part[: len(chosen)]
        assert results is not None
        return results

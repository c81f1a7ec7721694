"""A trained model: all that prediction needs."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from wetas_jax.config import Config
from wetas_jax.data.instances import Instances
from wetas_jax.data.scaling import Scaler
from wetas_jax.data.series import Series
from wetas_jax.errors import InputError
from wetas_jax.method.segments import gate
from wetas_jax.training.checkpoints import Record, Shelf
from wetas_jax.training.feeding import Feed
from wetas_jax.training.learner import Learner
from wetas_jax.training.paper import PaperLearner
from wetas_jax.training.steps import Params, Steps

LEARNERS: dict[tuple[str, str], type[Learner]] = {("wetas", "paper"): PaperLearner}


@functools.lru_cache(maxsize=8)
def make_steps(config: Config, channels: int, window: int) -> Steps:
    return Steps(LEARNERS[config.method, config.preset](config, channels, window, jax.default_backend()))


class Prediction(NamedTuple):
    instances: Instances
    logits: list[np.ndarray]  # Per series and point.
    marked: list[np.ndarray]  # Per series and point: whether it is anomalous.
    flagged: np.ndarray  # Per instance.


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    config: Config
    columns: tuple[str, ...]
    window: int
    reading: dict[str, Any]
    scaler: Scaler
    params: Params
    threshold: float  # tau*, as a logit.

    @property
    def steps(self) -> Steps:
        return make_steps(self.config, len(self.columns), self.window)

    def predict(self, series: Sequence[Series]) -> Prediction:
        instances = Instances(series, self.window)
        scores = Feed(instances, self.scaler, self.steps).scores(self.params)
        flagged = scores.instance >= self.threshold
        marked = gate(scores.marked, flagged, instances.owner)
        return Prediction(instances, instances.per_series(scores.points), instances.per_series(marked), flagged)

    def to_record(self) -> Record:
        header = {
            "config": dataclasses.asdict(self.config),
            "columns": list(self.columns),
            "window": self.window,
            "reading": self.reading,
            "threshold": self.threshold,
        }
        arrays = {f"model/{name}": np.asarray(array) for name, array in self.params.items()}
        return Record({"model": header}, arrays | {"scaler/pooled": self.scaler.pooled})

"""A trained model: all that prediction needs."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logit

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.data.reading import Reading, from_record, to_record
from wetas_jax.data.series import Series
from wetas_jax.data.splits.scaling import Scaler
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.leakage import Seen
from wetas_jax.explaining.precedents import Precedents
from wetas_jax.training.checkpoints import Record, Shelf
from wetas_jax.training.feeding import Feed
from wetas_jax.training.learner import Decision, Inputs, Predictor, Scores
from wetas_jax.training.settings import AS_TRAINED, Config, Sensitivity
from wetas_jax.training.steps import Params, Steps, make_steps

_MOST_SENSITIVE = 0.999  # The ends of the scale have no finite odds, so they count as this and as one less this.


def require_sensitivity(method: type[Predictor], config: Config, sensitivity: float | None) -> None:
    """Raises unless this is a sensitivity that the method can have."""
    if Sensitivity(sensitivity).sensitivity not in (None, AS_TRAINED) and not method.has_sensitivity:
        raise InputError(
            f"sensitivity is {sensitivity!r}, but {config.method} has no level that a sensitivity could move. "
            "Leave the sensitivity out, or train another method."
        )


class Prediction(NamedTuple):
    windows: Windows
    logits: list[np.ndarray]  # One array for each series, with a logit for each point.
    marked: list[np.ndarray]  # One array for each series, which says whether each point is anomalous.
    flagged: np.ndarray  # Whether each window is anomalous.


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    method: type[Predictor]
    config: Config
    columns: tuple[str, ...]
    window: int
    reading: Reading
    scaler: Scaler
    params: Params
    decision: Decision
    doubt: str | None = None  # Why training found it unreliable, if it did.
    sensitivity: float = AS_TRAINED
    precedents: Precedents | None = None
    names_cause: bool = True  # Whether a segment names all the channels that it rests on, or only the strongest.
    seen: Seen | None = None  # It recognises the rows that the model trained on. Models before format 5 lack it.

    @property
    def steps(self) -> Steps[Predictor]:
        return make_steps(self.method, self.config, len(self.columns) + self.scaler.added, self.window)

    @property
    def learner(self) -> Predictor:
        return self.steps.learner

    @property
    def marking(self) -> Decision:
        """The decision by which points are marked. A sensitivity s multiplies the odds of an anomaly by s / (1 - s)."""
        if self.sensitivity == AS_TRAINED:
            return self.decision
        nats = logit(np.clip(self.sensitivity, 1 - _MOST_SENSITIVE, _MOST_SENSITIVE))
        return self.learner.lowered(self.decision, float(nats))

    def at_sensitivity(self, sensitivity: float | None) -> Self:
        """Returns a model with the same weights and scores that marks more or fewer points. None changes nothing."""
        require_sensitivity(self.method, self.config, sensitivity)
        return self if sensitivity is None else dataclasses.replace(self, sensitivity=float(sensitivity))

    def inputs(self, series: Sequence[Series]) -> Inputs:
        return self.learner.inputs(self.learner.windows(series), self.scaler)

    def scores(self, inputs: Inputs) -> Scores:
        return Feed(inputs, self.steps).scores(self.params)

    def decide(self, scores: Scores, windows: Windows) -> Prediction:
        logits = self.learner.series_logits(scores, windows, self.decision)
        return Prediction(windows, logits, *self.learner.decide(scores, windows, self.marking))

    def predict(self, inputs: Inputs) -> Prediction:
        return self.decide(self.scores(inputs), inputs.windows)

    def save(self, folder: Path) -> None:
        scaling, statistics = self.scaler.stored()
        cases, excerpts = self.precedents.stored() if self.precedents else (None, {})
        header = {
            "precedents": cases,
            "names_cause": self.names_cause,
            "design": self.config.design,
            "config": dataclasses.asdict(self.config),
            "columns": list(self.columns),
            "window": self.window,
            "reading": to_record(self.reading),
            "decision": self.decision,
            "doubt": self.doubt,
            "sensitivity": self.sensitivity,
        }
        arrays = {f"model/{name}": np.asarray(array) for name, array in self.params.items()}
        arrays |= {f"scaler/{name}": array for name, array in statistics.items()}
        arrays |= {f"precedents/{name}": array for name, array in excerpts.items()}
        arrays |= {f"seen/{name}": array for name, array in (self.seen._asdict() if self.seen else {}).items()}
        Shelf(folder / run_files.BEST).add(Record({"model": header | scaling}, arrays))

    @classmethod
    def restored(cls, record: Record, method: type[Predictor], config: Config) -> Self:
        """Returns the model in a record of today's layout."""
        header = record.header["model"]
        columns, window = tuple(header["columns"]), header["window"]
        learner = make_steps(method, config, len(columns), window).learner

        def _under(prefix: str) -> dict[str, np.ndarray]:
            return {name.removeprefix(prefix): one for name, one in record.arrays.items() if name.startswith(prefix)}

        return cls(
            method=method,
            config=config,
            columns=columns,
            window=window,
            reading=from_record(header["reading"]),
            scaler=learner.restore_scaler(header, _under("scaler/")),
            params=_under("model/"),
            decision=header["decision"],
            doubt=header["doubt"],
            sensitivity=header["sensitivity"],
            names_cause=header["names_cause"],
            seen=Seen(**seen) if (seen := _under("seen/")) else None,
            precedents=header["precedents"] and Precedents.restored(header["precedents"], _under("precedents/")),
        )

"""The Python interface."""

import dataclasses
import os
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.base.settings import defaults, require_choice
from wetas_jax.data import memory
from wetas_jax.data.labels import reviews
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect, Listing, Source
from wetas_jax.live.stream import Stream
from wetas_jax.methods import learner_of, make_config, settings_as_given
from wetas_jax.methods.fast.settings import AlarmRate, FastConfig
from wetas_jax.predicting.evaluating import Score, of_memory
from wetas_jax.runs import judging
from wetas_jax.runs.familiarity import checked, warn_if_doubted
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.prediction_input import inputs_for, read_memory, read_windows
from wetas_jax.runs.remembering import with_memories
from wetas_jax.runs.scanning import scan
from wetas_jax.runs.segment_table import segment_table
from wetas_jax.training.job import Job
from wetas_jax.training.model import Model, require_sensitivity
from wetas_jax.training.settings import AS_TRAINED

_SOURCE = (
    "window",
    "label_kind",
    "ignore_columns",
    "keep_columns",
    "split",
    "shares",
    "signal_features",
    "top_frequency",
)
_READING = (*_SOURCE, *defaults(Dialect), *defaults(Listing))


class Segmenter:
    """Learns from a rough list, or from labels of windows, to mark anomalous points. Bad input raises ValueError.

    Args:
        preset: "fast", the default, or "paper".
        seed: Seeds the weights, the order of the windows and the validation split.
        sensitivity: From 0 to 1. A higher one catches more and raises more false alarms. The default, 0.5, marks
            what training chose. It affects neither training nor the scores.
        **settings: Any training or reading flag of `wetas train` or `wetas scan`, such as `epochs=20` or `window="1h"`.
    """

    def __init__(
        self, preset: str | None = None, seed: int = 0, *, sensitivity: float | None = None, **settings: Any
    ) -> None:
        self._params: dict[str, Any] = {}
        self._model: Model | None = None
        self.set_params(preset=preset, seed=seed, sensitivity=sensitivity, **settings)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Returns the constructor's arguments."""
        return dict(self._params)

    def set_params(self, **params: Any) -> Self:
        """Changes the constructor's arguments.

        A new `sensitivity` applies at once, except in a stream that has begun. The others apply from the next `fit`.
        """
        merged = self._params | params
        sensitivity = merged.pop("sensitivity", None)
        config = make_config(
            **{name: value for name, value in merged.items() if name not in (*_READING, *defaults(AlarmRate))}
        )
        AlarmRate(merged.get("alarms_per_week"))
        source = _source(merged)
        if sensitivity is not None:
            require_sensitivity(learner_of(config), config, sensitivity)
            merged["sensitivity"] = sensitivity
        if self._model is not None:
            self._model = self._model.at_sensitivity(AS_TRAINED if sensitivity is None else sensitivity)
        self._config, self._source, self._params = config, source, merged
        return self

    def fit(self, x: Any, y: Any = None, *, validation: tuple[Any, Any] | None = None, reviewed: Any = None) -> Self:
        """Trains on windows x [N, T, D] with labels y [N] of 0 and 1, or on whole series.

        A DataFrame may also be a pandas Series, or a table of polars, Arrow or xarray. Its columns are read by name.
        Series are a DataFrame, or a list or dict of DataFrames or arrays [T, D] of any lengths. Then y is a table of
        incidents or its path, the name of a label column, one label for each series, or one for each row.
        The fast preset trains on all the data, and judges itself by cross-validation. Other methods hold out two
        sevenths, unless `validation` gives another (x, y).
        `reviewed` is a table of series, start, end and label, or its path, as for `--reviewed`. It may have times too.
        Without y it trains on those verdicts alone. Without either, it scans x as `wetas scan` does.
        """
        verdicts, config = None, self._config
        if reviewed is not None:
            spans = existing(reviewed) if isinstance(reviewed, str | os.PathLike) else memory.converted(reviewed)
            verdicts = reviews.read(spans, self._source.dialect)
        if y is not None:
            dataset = memory.dataset(x, y, validation, self._source, config.seed)
        elif validation is not None or not isinstance(config, FastConfig):
            raise InputError("Pass the labels as y. Only the fast preset works without them, and takes no validation.")
        else:
            dataset = memory.unlabelled(x, self._source, verdicts)
            config = dataclasses.replace(config, incomplete_labels=self._params.get("incomplete_labels", True))
        if y is None and verdicts is None:
            model = scan(dataset, self._params.get("alarms_per_week"), config.dtw_backend).model
            warn_if_doubted(model)
            self._model = model.at_sensitivity(self._params.get("sensitivity"))
            return self
        job = Job(reviews.applied(dataset, verdicts) if verdicts else dataset, learner_of(config), config)
        model = job.model(state := job.train())
        if last := job.following(model):
            job, model = last, last.model(state := last.train())
        warn_if_doubted(model := judging.with_doubt(model, judging.held_out(job, state, model)))
        self._model = with_memories(job, state, model).at_sensitivity(self._params.get("sensitivity"))
        return self

    def predict(self, x: Any) -> Any:
        """Returns 1 for each anomalous point and 0 for each normal one.

        The result is [N, T] for x [N, T, D], [T] for a DataFrame, and a list or dict for several series. T need not be
        the length of the training windows.
        """
        return self._per_row(x, scores=False)

    def decision_function(self, x: Any) -> Any:
        """Returns each point's score from 0 to 1, in the shape of `predict`'s result."""
        return self._per_row(x, scores=True)

    def segments(self, series: ArrayLike | pd.DataFrame, *, name: str = "series") -> pd.DataFrame:
        """Returns the segments of one series [T, D] of any length, in the columns of segments.csv.

        A DataFrame is read like a file. If training scaled each series by itself, `name` selects its statistics.
        """
        model = self._fitted()
        inputs = inputs_for(model, read_memory(model, {name: series}, self._source.dialect)[0])
        return segment_table(model, inputs, checked(model, model.predict(inputs)))

    def score(self, x: Any, y: Any, *, against: Self | None = None) -> Score:
        """Returns the point F1 on new data, as `wetas evaluate` measures it. x and y have the forms that `fit` takes.

        The result is a float that can also be indexed, as in `score["missed"]` or `score["incidents_caught"]`.
        """
        return of_memory([one._fitted() for one in (self, against) if one is not None], x, y, self._source)

    def stream(self) -> Stream:
        """Starts to segment live data. The stream takes rows as they come, and gives events."""
        return Stream(self._fitted(), self._source.dialect)

    def save(self, path: str | os.PathLike) -> None:
        """Writes a folder that `load` and `wetas predict` open. It keeps the sensitivity."""
        model, folder = self._fitted(), Path(path).expanduser()
        if (folder / run_files.CONFIG).exists():
            raise InputError(f"{folder} holds a training run, whose model would be replaced. Save to another folder.")
        model.save(folder)

    @classmethod
    def load(cls, path: str | os.PathLike) -> Self:
        """Opens a saved model or a run's folder. It runs no code from there."""
        model = open_model(Path(path).expanduser())
        sensitivity = None if model.sensitivity == AS_TRAINED else model.sensitivity
        segmenter = cls(**settings_as_given(model.config)).set_params(sensitivity=sensitivity)
        segmenter._model = model
        return segmenter

    def __repr__(self) -> str:
        return f"Segmenter({', '.join(f'{name}={value!r}' for name, value in self._params.items())})"

    def __sklearn_is_fitted__(self) -> bool:
        return self._model is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags(None, TargetTags(required=False), input_tags=InputTags(three_d_array=True, allow_nan=True))

    def _fitted(self) -> Model:
        if self._model is None:
            raise InputError("This Segmenter is not trained. Call fit(x, y), or use Segmenter.load(path).")
        return self._model

    def _per_row(self, x: Any, *, scores: bool) -> Any:
        model, dtype = self._fitted(), np.float32 if scores else np.int32

        def _points(series: list[Series]) -> list[np.ndarray]:
            prediction = checked(model, model.predict(inputs_for(model, series)))
            return [expit(logits) for logits in prediction.logits] if scores else prediction.marked

        named, is_stack = memory.named_series(x := memory.converted(x)), False
        if named is None and not (is_stack := memory.are_tables(x)):
            series, shape = read_windows(model, x)
            return np.stack(_points(series)).astype(dtype) if series else np.zeros(shape[:2], dtype)
        tables = {f"x[{index}]": one for index, one in enumerate(x)} if named is None else named
        every, results = read_memory(model, tables, self._source.dialect), []
        # Series are scored together, unless those of different tables share a name and so would share their past.
        names = [name for pieces in every for name in {one.recording for one in pieces}]
        groups = [[one for pieces in every for one in pieces]] if len(set(names)) == len(names) else every
        points = (one for pieces in groups if pieces for one in _points(pieces))
        for table, pieces in zip(tables.values(), every, strict=True):
            results.append(np.zeros(len(table), dtype))
            for piece in pieces:
                piece.spread(next(points), results[-1])
        if isinstance(x, pd.DataFrame | pd.Series):
            return results[0]
        return np.stack(results) if is_stack else dict(zip(x, results, strict=True)) if isinstance(x, dict) else results


def _source(params: dict[str, Any]) -> Source:
    """Returns the reading settings among `params`, with each value spelled as on a command line."""

    def _spelled(value: Any) -> str:
        return ",".join(map(str, value)) if isinstance(value, list | tuple | set) else str(value)

    def _build(owner: type, names: Any, **rest: Any) -> Any:
        given = {name: _spelled(params[name]) for name in names if params.get(name) is not None}
        for name, value in given.items():
            require_choice(owner, name, value)
        return owner(**given | rest)

    lists = {name: params.get(name) or () for name in ("ignore_columns", "keep_columns")}
    columns = {name: tuple(one.split(",") if isinstance(one, str) else map(str, one)) for name, one in lists.items()}
    parts = {"dialect": _build(Dialect, defaults(Dialect)), "listing": _build(Listing, defaults(Listing))}
    return _build(Source, _SOURCE, **columns, **parts)

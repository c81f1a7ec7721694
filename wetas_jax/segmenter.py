"""The Python interface."""

import os
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits, splitting
from wetas_jax.data.series import Dataset, Series, numbered_columns
from wetas_jax.data.tidying import fill_forward
from wetas_jax.methods import learner_of, make_config
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.prediction_input import read_memory
from wetas_jax.runs.segment_table import segment_table
from wetas_jax.training.job import Job
from wetas_jax.training.model import Model


class Segmenter:
    """Learns from one label per instance to mark the anomalous points. Bad input raises ValueError.

    Args:
        preset: "fast", the default, or "paper".
        seed: Seeds the weights, the order of instances and the validation split.
        **settings: Any training flag of `python -m wetas_jax.train`, such as `epochs=20` or `method="donut"`.
    """

    def __init__(self, preset: str | None = None, seed: int = 0, **settings: Any) -> None:
        self._config = make_config(preset, seed=seed, **settings)
        self._model: Model | None = None

    def fit(self, x: ArrayLike, y: ArrayLike, *, validation: tuple[ArrayLike, ArrayLike] | None = None) -> Self:
        """Trains on instances x [N, T, D] with labels y [N] of 0 and 1.

        Two sevenths of each class are held out to choose thresholds, unless `validation` gives another (x, y).
        """
        train = _labelled(x, y)
        window, channels = train[0].values.shape
        if not 3 <= window <= limits.MAX_WINDOW:
            raise InputError(f"x has instances of {window} point(s); they must have from 3 to {limits.MAX_WINDOW:,}.")
        if validation is None:
            order = np.random.default_rng(self._config.seed).permutation(len(train))
            splits = splitting.split([train[i] for i in order], window, "series", (5 / 7, 2 / 7, 0))
        else:
            splits = {"train": train, "valid": _labelled(*validation), "test": []}
            if (shape := splits["valid"][0].values.shape) != (window, channels):
                raise InputError(
                    f"Validation instances have shape {shape}, and training instances {(window, channels)}."
                )
        if problem := splitting.shortage(splits, window):
            raise InputError(f"Cannot train: {problem}. Pass at least three anomalous and three normal instances.")
        job = Job(Dataset("arrays", numbered_columns(channels), window, splits), learner_of(self._config), self._config)
        state = job.loop.initial_state()
        job.loop.run(state)
        self._model = job.model(state)
        return self

    def predict(self, x: ArrayLike) -> np.ndarray:
        """[N, T] of 0 and 1, for x [N, T, D]. T need not be the training length."""
        model, instances = self._fitted(), _as_instances(x)
        if instances.shape[2] != len(model.columns):
            raise InputError(
                f"x has {instances.shape[2]} channel(s), and the model was trained on {len(model.columns)}."
            )
        if not len(instances):
            return np.zeros(instances.shape[:2], np.int32)
        return np.stack(
            model.predict(model.inputs([Series(f"x[{i}]", v) for i, v in enumerate(instances)])).marked
        ).astype(np.int32)

    def segments(self, series: ArrayLike | pd.DataFrame, *, name: str = "series") -> pd.DataFrame:
        """The segments of one series [T, D] of any length, in the columns of segments.csv.

        A DataFrame is read like a file. If training scaled each series by itself, `name` selects its statistics.
        """
        model = self._fitted()
        inputs = model.inputs(read_memory(model, name, series))
        return segment_table(model, inputs, model.predict(inputs))

    def save(self, path: str | os.PathLike) -> None:
        """Writes a folder that `load` and `python -m wetas_jax.predict` open."""
        model, folder = self._fitted(), Path(path).expanduser()
        if (folder / "config.json").exists():
            raise InputError(f"{folder} holds a training run, whose model would be replaced. Save to another folder.")
        model.save(folder)

    @classmethod
    def load(cls, path: str | os.PathLike) -> Self:
        """Opens a saved model or a run's folder. It runs no code from there."""
        segmenter = cls()
        segmenter._model = open_model(Path(path).expanduser())
        segmenter._config = segmenter._model.config
        return segmenter

    def _fitted(self) -> Model:
        if self._model is None:
            raise InputError("This Segmenter is not trained. Call fit(x, y), or use Segmenter.load(path).")
        return self._model


def _as_instances(x: ArrayLike) -> np.ndarray:
    try:
        if np.iscomplexobj(x):
            raise ValueError("it is complex")
        values = np.asarray(x)
        limits.check_size("x", int(np.prod(values.shape[:-1])), values.shape[-1] if values.ndim == 3 else 1)
        values = values.astype(np.float32, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"x must be an array of real numbers, with instances of one length: {error}") from error
    if values.ndim != 3 or 0 in values.shape[1:]:
        raise InputError(
            f"x must have shape [instances, time, channels]; got {values.shape}. "
            "For one channel pass x[..., None], and for one whole series use segments()."
        )
    if len(damaged := np.flatnonzero([not np.isfinite(instance).all() for instance in values])):
        values = np.where(np.isfinite(values), values, np.float32(np.nan))
        for index in damaged:
            if (empty := np.isnan(values[index]).all(0)).any():
                raise InputError(f"x[{index}, :, {empty.argmax()}] has no finite value. Fill it, or drop the instance.")
            fill_forward(values[index])
    return values


def _labelled(x: ArrayLike, y: ArrayLike) -> list[Series]:
    values, labels = _as_instances(x), np.asarray(y)
    if labels.shape != values.shape[:1] or not len(labels):
        raise InputError(f"y must hold one label for each of the {len(values)} instances; got shape {labels.shape}.")
    if not np.isin(labels, (0, 1)).all():
        raise InputError(f"y must be 0 (normal) or 1 (anomalous); found {labels[~np.isin(labels, (0, 1))][0]}.")
    whole = np.array([[0, values.shape[1]]])
    return [
        Series(f"x[{i}]", one, incidents=whole[: int(label)])
        for i, (one, label) in enumerate(zip(values, labels, strict=True))
    ]

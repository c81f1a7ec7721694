"""Reads new data the way a model's training data was read."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wetas_jax.base.errors import InputError
from wetas_jax.data import own
from wetas_jax.data.files.cells import find_name
from wetas_jax.data.files.discovery import File, files_in
from wetas_jax.data.files.frames import Frames, from_memory
from wetas_jax.data.files.tables import Table, read_table
from wetas_jax.data.resampling import resample
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect, Source
from wetas_jax.data.tidying import to_series
from wetas_jax.runs.features import VideoFeatures
from wetas_jax.training.model import Model


def read_path(model: Model, root: Path, dialect: Dialect, resnet_weights: str | None = None) -> list[Series]:
    weights = resnet_weights or model.reading.get("resnet_weights")
    features = VideoFeatures(weights, model.reading.get("resnet_digest"))

    def _extract(name: str, clip: Sequence[File]) -> Table:
        if not model.reading.get("resnet_digest") and not (resnet_weights and len(model.columns) == 1024):
            raise InputError(
                f"{name} is video, but this model was trained on tables of {len(model.columns)} channel(s)."
            )
        return features(name, clip)

    with files_in(root) as files:
        source = Source(resnet_weights=weights, dialect=dialect)
        loaded = own.read(root, files, source, _extract, lambda file, frames: _table(model, file, frames, dialect))
    return [resample(one, model.reading) for one in loaded.series]


def read_memory(model: Model, name: str, data: Any) -> list[Series]:
    table = _table(model, name, from_memory(name, data, Dialect()), Dialect())
    return [resample(one, model.reading) for one in to_series(name, table)]


def _table(model: Model, file: str, frames: Frames, dialect: Dialect) -> Table:
    """What training knew about the columns applies where this file has them too."""
    stored = model.reading.get("dialect", {})
    known = {k: v for k, v in stored.items() if k == "timezone" or v == "none" or find_name(v, frames.columns)}
    given = {name: value for name, value in vars(dialect).items() if value is not None}
    label = model.reading.get("label_column")
    if label == "-1" or not frames.has_header:  # Without names, only a surplus column can be the label.
        label = label if len(frames.columns) > len(model.columns) else None
    ignore = [label] if label else []
    return read_table(
        file, frames, dataclasses.replace(dialect, **known | given), ignore=ignore, channels=model.columns
    )

"""Writes a watcher's state to one file, and reads it back. Reading runs no code from the file."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.base.output import replacing
from wetas_jax.live import alerts, finder, order, points, rows, segments, track, windows
from wetas_jax.methods.fast import excerpts, measuring, norms, seasons, steps

# The file holds the fields of these classes. A change to those fields needs a new version, and a migration.
_VERSION = 2
_CLASSES: dict[str, Any] = {
    one.__name__: one
    for one in (
        *(alerts.Alerts, alerts.Alert, order.Order, order.Tally, points.Points, rows.Calendar, rows.Rows),
        *(segments.Windows, segments.Segment, segments.Segments, track.Track, windows.Cutter, finder.Finder),
        *(excerpts.Excerpt, excerpts.Measured, measuring.Measurer, norms.Baselines, norms.Follower, norms.Norm),
        *(seasons.Clock, seasons.Season, steps.Grid),
    )
}


def write(path: Path, state: Any, model: str, given: Mapping[str, Any]) -> None:
    """Writes `state` to `path`, with the string `model` that identifies the model.

    The objects in `given` are stored by name only, since `read` is given them too.
    """
    names, seen = {id(value): name for name, value in given.items()}, dict[int, int]()
    objects, data = list[Any](), bytearray()

    def _encoded(value: Any) -> Any:
        if id(value) in names:
            return {"given": names[id(value)]}
        if isinstance(value, np.generic):
            return {"scalar": value.item(), "type": value.dtype.str}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if type(value) in (list, tuple):
            return [_encoded(one) for one in value]
        if isinstance(value, dict):
            return {"dict": {name: _encoded(one) for name, one in value.items()}}
        if id(value) not in seen:  # An object that several others refer to is stored once.
            if isinstance(value, np.ndarray):
                stored = {"at": len(data), "shape": value.shape, "type": value.dtype.str}
                data.extend(value.tobytes())
            else:
                fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
                stored = {"class": type(value).__name__, "fields": _encoded(fields)}
            seen[id(value)] = len(objects)
            objects.append(stored)
        return {"object": seen[id(value)]}

    header = {"format_version": _VERSION, "model": model, "state": _encoded(state), "objects": objects}
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr("state.json", json.dumps(header))
        archive.writestr("arrays", bytes(data))


def read(path: Path, model: str, given: Mapping[str, Any]) -> Any:
    objects: list[Any] = []

    def _decoded(value: Any) -> Any:
        if isinstance(value, list):
            return [_decoded(one) for one in value]
        if not isinstance(value, dict):
            return value
        if "scalar" in value:
            return np.dtype(value["type"]).type(value["scalar"])
        if "dict" in value:
            return {name: _decoded(one) for name, one in value["dict"].items()}
        return given[value["given"]] if "given" in value else objects[value["object"]]

    def _built(stored: dict[str, Any]) -> Any:
        if "at" in stored:
            count = int(np.prod(stored["shape"]))
            return np.frombuffer(data, stored["type"], count, stored["at"]).reshape(stored["shape"]).copy()
        kind, fields = _CLASSES[stored["class"]], _decoded(stored["fields"])
        if issubclass(kind, tuple):
            return kind(**fields)
        vars(made := kind.__new__(kind)).update(fields)
        return made

    remedy = "Pass another --state, or remove the file to start afresh."
    try:
        with zipfile.ZipFile(path) as archive:
            header, data = json.loads(archive.read("state.json")), archive.read("arrays")
        if header["format_version"] < _VERSION:
            raise InputError(f"{path} was written by a development version, and cannot be resumed. {remedy}")
        if header["format_version"] > _VERSION:
            raise InputError(f"{path} was written by a newer wetas-jax. Upgrade to resume from it. {remedy}")
        if header["model"] != model:
            raise InputError(f"{path} is the state of a watcher with another model. {remedy}")
        for stored in header["objects"]:
            objects.append(_built(stored))
        return _decoded(header["state"])
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not the state of a watcher, or it is damaged ({error}). {remedy}") from error

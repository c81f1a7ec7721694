"""Writes a watcher's state to one file, and reads it back. Reading runs no code from the file.

The state is made of records: dataclasses and named tuples. Their fields are the file's schema, so a change to a field
needs a new version, and a migration in `stored.watcher`, unless it adds a field with a default. The file
is a zip of JSON and of the arrays' bytes.
"""

import dataclasses
import functools
import json
import operator
import types
import typing
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.base.output import replacing

_VERSION = 3
_Record = TypeVar("_Record")
_SCALARS = frozenset([type(None), bool, int, float, str])
_fields: Callable[[Any], dict[str, Any]] = functools.cache(typing.get_type_hints)
_spelled = functools.cache(operator.attrgetter("str"))  # NumPy builds a type's name anew each time that it is asked.


def write(path: Path, state: object, model: str) -> None:
    """Writes the record `state` to `path`, with the string `model` that identifies the model."""
    data = bytearray()
    header = {"format_version": _VERSION, "model": model, "state": _plain(state, data, {})}
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr("state.json", json.dumps(header, check_circular=False))
        archive.writestr("arrays", data)


def _plain(value: Any, data: bytearray, offsets: dict[int, int]) -> Any:
    """Returns a value as JSON holds it. It appends the arrays' bytes to `data`, and notes their `offsets` there."""
    kind: Any = type(value)
    if kind in _SCALARS:
        return value
    if kind is np.ndarray:
        if (offset := offsets.get(id(value))) is None:  # Many records share the arrays of one norm.
            offset = offsets[id(value)] = len(data)
            data.extend(value.tobytes())
        return {"at": offset, "shape": value.shape, "type": _spelled(value.dtype)}
    if _is_record(kind):
        return {name: _plain(getattr(value, name), data, offsets) for name in _fields(kind)}
    if isinstance(value, list | tuple):
        return [_plain(one, data, offsets) for one in value]
    if isinstance(value, Mapping):
        return {name: _plain(one, data, offsets) for name, one in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def read(path: Path, schema: type[_Record]) -> tuple[_Record, str]:
    """Returns the record that `write` stored, whose type is `schema`, and the string that identifies its model."""

    @functools.cache
    def _array(offset: int, shape: tuple[int, ...], dtype: str) -> np.ndarray:
        return np.frombuffer(data, dtype, int(np.prod(shape)), offset).reshape(shape).copy()

    def _built(value: Any, kind: Any) -> Any:
        origin, parts = typing.get_origin(kind), typing.get_args(kind)
        if origin in (typing.Union, types.UnionType):  # The only unions are those of one type with None.
            return None if value is None else _built(value, parts[0])
        if kind is np.ndarray:
            return _array(value["at"], tuple(value["shape"]), value["type"])
        if _is_record(kind):
            return kind(**{name: _built(value[name], field) for name, field in _fields(kind).items() if name in value})
        if origin in (dict, Mapping):
            return {name: _built(one, parts[1]) for name, one in value.items()}
        return origin(_built(one, parts[0]) for one in value) if origin else value

    remedy = "Pass another --state, or remove the file to start afresh."
    try:
        with zipfile.ZipFile(path) as archive:
            header, data = json.loads(archive.read("state.json")), archive.read("arrays")
        if (version := header["format_version"]) < 2:
            raise InputError(f"{path} was written by a development version, and cannot be resumed. {remedy}")
        if version > _VERSION:
            raise InputError(f"{path} was written by a newer wetas-jax. Upgrade to resume from it. {remedy}")
        if version < _VERSION:
            from wetas_jax.stored.watcher import from_version_2

            return _built(from_version_2(header), schema), header["model"]
        return _built(header["state"], schema), header["model"]
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not the state of a watcher, or it is damaged ({error}). {remedy}") from error


@functools.cache
def _is_record(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")

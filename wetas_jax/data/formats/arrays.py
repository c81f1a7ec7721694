"""Reads NumPy's .npy and .npz files."""

import io
import zipfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Typed, array_frame, binary, check_shape, chunk_rows, from_memory
from wetas_jax.data.formats.unpickling import read_npy, read_npy_header
from wetas_jax.data.source import Dialect


def open_npy(file: File, dialect: Dialect) -> Typed:
    """Opens a .npy file as a table. An array of numbers is read in chunks, and an array of objects whole."""
    with binary(file) as stream:
        shape, fortran, dtype = read_npy_header(stream)
        check_shape(file.name, shape)
        offset, width = stream.tell(), int(np.prod(shape[1:]))
        if dtype.hasobject:
            array = read_npy(stream)
            # The paper's authors store (data, labels, shape).
            is_authors = array.shape == (3,) and np.ndim(array[0]) == 2
            return from_memory(file.name, array[0] if is_authors else array, dialect)

    def _read() -> Iterator[pd.DataFrame]:
        with binary(file) as stream:

            def _take(first: int, count: int) -> np.ndarray:
                stream.seek(offset + first * dtype.itemsize)
                return np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)

            for first in range(0, shape[0], chunk_rows(width)):
                rows = min(chunk_rows(width), shape[0] - first)
                if fortran:
                    block = np.stack([_take(column * shape[0] + first, rows) for column in range(width)], axis=1)
                else:
                    block = _take(first * width, rows * width)
                yield array_frame(file.name, block.reshape(rows, *shape[1:]))

    return Typed(file.name, shape[0], _read, dialect, has_header=dtype.names is not None)


def open_npz(file: File, dialect: Dialect) -> Typed:
    """Opens a .npz file as a table. Each 1-D array is a column named by its key, and a 2-D array holds channels.

    An array under the key "columns" or "names" may name the channels of a single 2-D array.
    """
    arrays = {}
    with (
        binary(file) as stream,
        zipfile.ZipFile(io.BytesIO(stream.read()) if file.compressed else stream) as archive,
    ):
        for member in archive.namelist():
            with archive.open(member) as content:
                if shape := read_npy_header(content)[0]:
                    check_shape(f"{file.name}: {member}", shape)
                    arrays[member.removesuffix(".npy")] = read_npy(content)
    names = next((arrays.pop(key) for key in ("columns", "names") if key in arrays), None)
    if len({len(array) for array in arrays.values()}) != 1:
        shapes = ", ".join(f"{key} {array.shape}" for key, array in arrays.items()) or "no arrays"
        raise InputError(f"{file.name} holds {shapes}; its arrays must all have one row per point.")
    wide = [key for key, array in arrays.items() if array.ndim == 2 and array.shape[1] > 1]
    frames = []
    for key, array in arrays.items():
        frame = array_frame(file.name, array)
        if key not in wide:
            frame = frame if array.dtype.names else frame.set_axis([key], axis=1)
        elif len(wide) > 1:
            frame = frame.add_prefix(f"{key}_")
        elif names is not None and len(names) == frame.shape[1]:
            frame = frame.set_axis(list(names), axis=1)
        frames.append(frame)
    table = from_memory(file.name, pd.concat(frames, axis=1), dialect)
    table.has_header = len(arrays) > 1 or names is not None
    return table

"""Reads a network's weights from .pth, .safetensors or .npz, without PyTorch and without running code."""

import collections
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.files.unpickling import AllowListUnpickler
from wetas_jax.data.video import extra

_STORAGES = {"FloatStorage": "<f4", "DoubleStorage": "<f8", "HalfStorage": "<f2", "LongStorage": "<i8"}


class _Tensor(NamedTuple):
    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _TorchUnpickler(AllowListUnpickler):
    def __init__(self, file: IO[bytes]) -> None:
        allowed: dict[tuple[str, str], Any] = {("torch", name): code for name, code in _STORAGES.items()}
        allowed["collections", "OrderedDict"] = collections.OrderedDict
        allowed["torch._utils", "_rebuild_tensor_v2"] = lambda *fields: _Tensor(*fields[:4])
        allowed["torch._utils", "_rebuild_parameter"] = lambda tensor, *_: tensor
        super().__init__(file, allowed)
        self.types: dict[str, np.dtype] = {}

    def persistent_load(self, reference: tuple) -> str:
        self.types[reference[2]] = np.dtype(reference[1])
        return reference[2]


def read_weights(path: Path) -> dict[str, np.ndarray]:
    try:
        if path.suffix == ".safetensors":
            weights = extra("safetensors.numpy").load_file(path)
        else:
            weights = dict(np.load(path)) if path.suffix == ".npz" else _read_torch(path)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read weights from {path}: {error}. Use a state dict saved as .pth, .safetensors or .npz."
        ) from error
    return {name.removeprefix("module."): array for name, array in weights.items()}


def _read_torch(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            with zipfile.ZipFile(file) as archive:
                index = next(name for name in archive.namelist() if name.endswith("data.pkl"))
                unpickler = _TorchUnpickler(archive.open(index))
                tensors = unpickler.load()
                raw = {key: archive.read(f"{index.removesuffix('.pkl')}/{key}") for key in unpickler.types}
        else:  # Before PyTorch 1.6: three pickles of preamble, the tensors, the storages' order, their bytes.
            file.seek(0)
            for _ in range(3):
                _TorchUnpickler(file).load()
            unpickler = _TorchUnpickler(file)
            tensors, raw = unpickler.load(), {}
            for key in _TorchUnpickler(file).load():
                raw[key] = file.read(int.from_bytes(file.read(8), "little") * unpickler.types[key].itemsize)
    if not isinstance(tensors, Mapping):
        raise pickle.UnpicklingError("it is not a state dict")

    def _array(tensor: _Tensor) -> np.ndarray:
        dtype = unpickler.types[tensor.storage]
        strides = [stride * dtype.itemsize for stride in tensor.strides]
        # The constructor checks that the view lies within the buffer.
        return np.ndarray(tensor.shape, dtype, raw[tensor.storage], tensor.offset * dtype.itemsize, strides)

    return {name: _array(t) for name, t in tensors.get("state_dict", tensors).items() if isinstance(t, _Tensor)}

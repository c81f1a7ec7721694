"""Reads a state dict from the .pth files of PyTorch, without PyTorch and without running code."""

import collections
import io
import pickle
import struct
import tarfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from wetas_jax.data.formats.unpickling import AllowListUnpickler

_TYPES = {"Float": "<f4", "Double": "<f8", "Half": "<f2", "Long": "<i8"}


class _Tensor(NamedTuple):
    storage: Any
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _Parameter:
    """Stands in for PyTorch's Parameter when unpickling. Its tensor is its first argument or its first state."""

    def __init__(self, tensor: Any = None, *_: Any) -> None:
        self.tensor = tensor

    def __setstate__(self, state: tuple) -> None:
        self.tensor = state[0]


class _TorchUnpickler(AllowListUnpickler):
    def __init__(self, file: IO[bytes], tensors: Mapping[int, _Tensor] | None = None) -> None:
        allowed: dict[tuple[str, str], Any] = {
            (module, name + kind): code
            for module in ("torch", "torch.cuda")
            for kind in ("Storage", "Tensor")
            for name, code in _TYPES.items()
        }
        allowed["collections", "OrderedDict"] = collections.OrderedDict
        allowed["torch._utils", "_rebuild_tensor"] = _Tensor
        allowed["torch._utils", "_rebuild_tensor_v2"] = lambda *fields: _Tensor(*fields[:4])
        allowed["torch._utils", "_rebuild_parameter"] = allowed["torch.nn.parameter", "Parameter"] = _Parameter
        super().__init__(file, allowed)
        self.types, self._tensors = dict[str, np.dtype](), tensors

    def persistent_load(self, reference: Any) -> Any:
        if self._tensors is not None:
            return self._tensors[int(reference)]
        self.types[reference[2]] = np.dtype(reference[1])
        return reference[2]


def read(path: Path) -> dict[str, np.ndarray]:
    """Returns the arrays of the state dict by name. The first bytes tell the three formats of PyTorch apart."""
    with path.open("rb") as file:
        head = file.read(2)
        file.seek(0)
        state, storages = (_zipped if head == b"PK" else _streamed if head[:1] == pickle.PROTO else _tarred)(file)
    if not isinstance(state, Mapping):
        raise pickle.UnpicklingError("it is not a state dict")

    def _array(tensor: _Tensor) -> np.ndarray:
        storage = storages[tensor.storage]
        offset, *strides = (count * storage.itemsize for count in (tensor.offset, *tensor.strides))
        # The constructor checks that the view lies within the buffer.
        return np.ndarray(tensor.shape, storage.dtype, storage, offset, strides)

    plain = {k: v.tensor if isinstance(v, _Parameter) else v for k, v in state.get("state_dict", state).items()}
    return {name: _array(tensor) for name, tensor in plain.items() if isinstance(tensor, _Tensor)}


def _zipped(file: IO[bytes]) -> tuple[Any, dict[Any, np.ndarray]]:
    """Reads PyTorch's zip format. Returns the pickled object, and the storages that its tensors refer to."""
    with zipfile.ZipFile(file) as archive:
        index = next(name for name in archive.namelist() if name.endswith("data.pkl"))
        state, folder = (unpickler := _TorchUnpickler(archive.open(index))).load(), index.removesuffix(".pkl")
        return state, {k: np.frombuffer(archive.read(f"{folder}/{k}"), dtype) for k, dtype in unpickler.types.items()}


def _streamed(file: IO[bytes]) -> tuple[Any, dict[Any, np.ndarray]]:
    """Reads the format before PyTorch 1.6: three pickles of preamble, the object, the storages' keys, their bytes."""
    for _ in range(3):
        _next(file)
    state = (unpickler := _TorchUnpickler(file)).load()
    return state, {key: _storage(file, unpickler.types[key]) for key in _next(file)}


def _tarred(file: IO[bytes]) -> tuple[Any, dict[Any, np.ndarray]]:
    """Reads PyTorch's first format, which is a tar archive of the storages, the tensors and the object."""
    if not tarfile.is_tarfile(file):
        raise pickle.UnpicklingError("it is in none of PyTorch's formats")
    with tarfile.open(fileobj=file, mode="r:") as archive:
        parts = (archive.extractfile(name) or io.BytesIO() for name in ("storages", "tensors", "pickle"))
        stored, listed, pickled = (io.BytesIO(part.read()) for part in parts)
    storages, tensors = {}, {}
    for _ in range(_next(stored)):
        key, _device, code = _next(stored)
        storages[key] = _storage(stored, np.dtype(code))
    storages |= {key: storages[root][offset : offset + size] for key, root, offset, size in _next(stored)}
    for _ in range(_next(listed)):
        key, storage, _code = _next(listed)
        (rank,) = struct.unpack("<i4x", listed.read(8))
        *sizes, offset = struct.unpack(f"<{2 * rank + 1}q", listed.read(8 * (2 * rank + 1)))
        tensors[key] = _Tensor(storage, offset, tuple(sizes[:rank]), tuple(sizes[rank:]))
    return _TorchUnpickler(pickled, tensors).load(), storages


def _next(file: IO[bytes]) -> Any:
    return _TorchUnpickler(file).load()


def _storage(file: IO[bytes], dtype: np.dtype) -> np.ndarray:
    return np.frombuffer(file.read(int.from_bytes(file.read(8), "little") * dtype.itemsize), dtype)

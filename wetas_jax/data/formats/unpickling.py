"""Unpickles NumPy arrays without running any code that the file names."""

import codecs
import pickle
import pickletools
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

_RECONSTRUCT = np.empty(0).__reduce__()[0]
NUMPY_NAMES: Mapping[tuple[str, str], Any] = {
    ("numpy.core.multiarray", "_reconstruct"): _RECONSTRUCT,
    ("numpy._core.multiarray", "_reconstruct"): _RECONSTRUCT,
    ("numpy", "ndarray"): np.ndarray,
    ("numpy", "dtype"): np.dtype,
    ("_codecs", "encode"): lambda text, _encoding: codecs.encode(text, "latin1"),
}


class AllowListUnpickler(pickle.Unpickler):
    """An unpickler that loads only the classes and functions in `allowed`, which is keyed by module and name."""

    def __init__(self, file: IO[bytes], allowed: Mapping[tuple[str, str], Any]) -> None:
        super().__init__(file)
        self._file, self._allowed = file, allowed

    def load(self) -> Any:
        """Checks the pickle, then loads it. Python would allocate memory for any length or memo index it claims."""
        start = self._file.tell()
        try:
            for count, (opcode, argument, _) in enumerate(pickletools.genops(self._file)):
                if opcode.name.endswith("PUT") and int(argument or 0) > count + 1:
                    raise ValueError(f"it claims {argument:,} objects")
        except (ValueError, OverflowError, MemoryError) as error:
            raise pickle.UnpicklingError(f"it is damaged ({str(error) or 'a length is absurd'})") from error
        self._file.seek(start)
        return super().load()

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in self._allowed:
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, and only plain arrays are read")
        return self._allowed[module, name]


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Returns a .npy file's shape, whether it is in Fortran order, and its dtype, and leaves the file at the data."""
    file.seek(0)
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def read_npy(file: IO[bytes]) -> np.ndarray:
    """Reads an array as `numpy.load` does, but unpickles an array of objects with `AllowListUnpickler`."""
    if read_npy_header(file)[2].hasobject:
        return np.asarray(AllowListUnpickler(file, NUMPY_NAMES).load())
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)

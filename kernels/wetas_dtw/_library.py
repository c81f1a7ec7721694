"""Loads a compiled kernel library and registers its handlers with XLA."""

import ctypes
import importlib.util
import os
from collections.abc import Sequence

import jax

# A vector path is a build of a kernel for one instruction set. They are listed from the narrowest to the widest.
VECTOR_PATHS = ("portable", "avx2", "avx512")
# An ordinary install builds with a jaxlib of its own, so repeating it would give the same library.
_REBUILD = "to build it for this jaxlib, run pip install -U setuptools, and reinstall with --no-build-isolation"


class UnavailableError(RuntimeError):
    """The library was not built, or does not work with this jaxlib."""


def load(module: str, handlers: Sequence[str]) -> int:
    """Registers each handler for the CPU under its own name, and returns the widest vector path of this processor."""
    return int(register(path_of(module, "a C++17 compiler"), handlers, "cpu").WetasWidestPath())


def path_of(module: str, compiler: str) -> str:
    spec = importlib.util.find_spec(module)
    if spec is None or spec.origin is None:
        raise UnavailableError(f"it was not built; install {compiler} and reinstall wetas-jax")
    return spec.origin


def register(path: str, handlers: Sequence[str], platform: str) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(path)
        # Until the client exists JAX queues registrations, and a rejected one would break the client.
        jax.local_devices(backend=platform.lower())
        for name in handlers:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform=platform)
    except (OSError, AttributeError, RuntimeError, ValueError) as error:
        raise UnavailableError(f"{error}; {_REBUILD}") from error
    return library


def vector_path(widest: int) -> int:
    """Returns the index of the vector path to run: the widest, unless WETAS_VECTOR_PATH names a narrower one."""
    name = os.environ.get("WETAS_VECTOR_PATH") or VECTOR_PATHS[widest]
    if name not in VECTOR_PATHS:
        raise ValueError(f"WETAS_VECTOR_PATH is {name!r}; use one of {', '.join(VECTOR_PATHS)}.")
    return min(widest, VECTOR_PATHS.index(name))

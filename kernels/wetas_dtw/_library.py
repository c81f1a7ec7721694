"""Loads a compiled kernel library and registers its handlers with XLA."""

import ctypes
import importlib.util
import os
from collections.abc import Sequence

import jax

VECTOR_PATHS = ("portable", "avx2", "avx512")


class UnavailableError(RuntimeError):
    """The library was not built, or does not work with this jaxlib."""


def load(module: str, handlers: Sequence[str]) -> int:
    """Registers each handler under its own name, and returns the widest vector path of this processor."""
    spec = importlib.util.find_spec(module)
    if spec is None or spec.origin is None:
        raise UnavailableError("it was not built; install a C++17 compiler and reinstall wetas-jax")
    try:
        library = ctypes.CDLL(spec.origin)
        # Until the CPU client exists JAX queues registrations, and a rejected one would break the client.
        jax.local_devices(backend="cpu")
        for name in handlers:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    except (OSError, AttributeError, RuntimeError, ValueError) as error:
        raise UnavailableError(f"{error}; reinstall wetas-jax to build it for this jaxlib") from error
    return int(library.WetasWidestPath())


def vector_path(widest: int) -> int:
    """The path to run: the widest, unless WETAS_VECTOR_PATH names a narrower one."""
    name = os.environ.get("WETAS_VECTOR_PATH") or VECTOR_PATHS[widest]
    if name not in VECTOR_PATHS:
        raise ValueError(f"WETAS_VECTOR_PATH is {name!r}; use one of {', '.join(VECTOR_PATHS)}.")
    return min(widest, VECTOR_PATHS.index(name))

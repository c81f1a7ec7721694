"""The table of back ends, and the choice that `auto` makes."""

import functools
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

from jax import lax

from wetas_dtw import _library, _native, _prefix, _scan

# Each has `value`, `value_and_alignment` and `dependent_steps`.
BACKENDS: dict[str, ModuleType] = {"scan": _scan, "native": _native, "prefix": _prefix}


def available_backends() -> tuple[str, ...]:
    """The back ends usable in this process. `native` runs on CPU only, `prefix` with moves="segment" only."""
    return tuple(name for name in BACKENDS if name != "native" or _native.problem() is None)


def check(backend: str, moves: str) -> None:
    if backend != "auto" and backend not in BACKENDS:
        raise ValueError(f"Unknown backend {backend!r}; use auto, {', '.join(BACKENDS)}.")
    if backend == "prefix" and moves != "segment":
        raise ValueError('Back end "prefix" needs moves="segment"; use backend="scan" for the standard moves.')
    if backend == "native" and _native.problem():
        raise ValueError(f'Back end "native" is unavailable: {_native.problem()}. Or use backend="auto".')


def choose(backend: str, moves: str, rows: int, columns: int, platform: str) -> str:
    """The back end that runs on `platform`."""
    if backend != "auto":
        return backend
    if platform == "cpu":
        return "native" if _native_or_warn() else "scan"
    shallower = 2 * _prefix.dependent_steps(rows, columns) <= _scan.dependent_steps(rows, columns)
    return "prefix" if moves == "segment" and shallower else "scan"


def describe(name: str) -> str:
    return f"native ({_library.VECTOR_PATHS[_native.vector_path()]})" if name == "native" else name


def dispatch(backend: str, moves: str, rows: int, columns: int, run: Callable[[str], Any]) -> Any:
    """Calls `run` with a back end's name. `auto` is settled when the program is lowered for a platform."""
    on_cpu, elsewhere = (choose(backend, moves, rows, columns, platform) for platform in ("cpu", "gpu"))
    if on_cpu == elsewhere:
        return run(on_cpu)
    return lax.platform_dependent(cpu=lambda: run(on_cpu), default=lambda: run(elsewhere))


@functools.cache
def _native_or_warn() -> bool:
    if problem := _native.problem():
        message = f"On CPU, soft-DTW uses the slower `scan` back end. The native kernel is unavailable: {problem}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return problem is None

"""The table of back ends, and the choice that `auto` makes."""

import functools
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
from jax import lax

from wetas_dtw import _cuda, _library, _native, _pallas, _prefix, _scan, _trust

# Every back end is a module with these functions:
# - `dependent_steps` counts the steps of a value and its gradient that must run one after another.
# - `value` and `value_and_alignment` solve a cost matrix. `native` has `solve` instead, which also takes series.
# - `problem` says why the back end cannot be used. Those written in plain JAX always can, and do not have it.
# - `is_wasteful`, which only the fused kernels have, says that a shape would take too much memory.
BACKENDS: dict[str, ModuleType] = {
    "scan": _scan,
    "native": _native,
    "prefix": _prefix,
    "pallas": _pallas,
    "cuda": _cuda,
}
# The fused kernel of each accelerator. Such a kernel runs a whole recursion in one call.
FUSED = {"tpu": "pallas", "gpu": "cuda"}
PLATFORMS = {"native": "cpu"} | {name: platform for platform, name in FUSED.items()}
Shape = tuple[int, ...]  # Batch, rows and columns.


def available_backends() -> tuple[str, ...]:
    """Returns the names of the back ends that are usable in this process. Each can be passed as `backend`.

    - "scan" is plain JAX and runs everywhere. It is the reference for the others.
    - "native" is a C++ kernel for the CPU. It is listed if it was built when the package was installed.
    - "prefix" is plain JAX, is meant for accelerators, and needs moves="segment".
    - "pallas" is a kernel for the TPU. It is listed if JAX runs on one.
    - "cuda" is a kernel for NVIDIA GPUs. It is listed if it was built and JAX finds such a GPU.
    """
    return tuple(name for name in BACKENDS if problem(name) is None)


def problem(name: str) -> str | None:
    """Returns why the back end cannot be used in this process, or None if it can."""
    return BACKENDS[name].problem() if name in PLATFORMS else None


def problem_here(name: str) -> str | None:
    """Returns why the back end cannot run on JAX's default device, or None if it can."""
    return wrong_platform(name) or problem(name)


def wrong_platform(name: str) -> str | None:
    """Returns why the back end does not suit JAX's default device, or None if it does. No kernel is loaded."""
    own = PLATFORMS.get(name)
    return f"it is for a {own.upper()}" if own and own != jax.default_backend() else None


def check(backend: str, moves: str) -> None:
    if backend != "auto" and backend not in BACKENDS:
        raise ValueError(f"Unknown backend {backend!r}; use auto, {', '.join(BACKENDS)}.")
    if backend == "prefix" and moves != "segment":
        raise ValueError('Back end "prefix" needs moves="segment"; use backend="scan" for the standard moves.')
    if backend != "pallas" and (reason := problem(backend)):  # Without a TPU, `pallas` is emulated.
        raise ValueError(f'Back end "{backend}" is unavailable: {reason}. backend="auto" chooses another.')


def choose(backend: str, moves: str, shape: Shape, platform: str, narrow: bool = False) -> str:
    """Returns the back end that `backend` stands for on `platform`. `narrow` says that a band leaves out most cells."""
    if backend != "auto":
        return backend
    if platform == "cpu":
        return "native" if _native_or_warn() else "scan"
    if narrow:  # On an accelerator, every other back end would visit the whole matrix.
        return "scan"
    if platform in FUSED and _suits(FUSED[platform], moves, shape):
        return FUSED[platform]
    shallower = 2 * _prefix.dependent_steps(*shape[1:]) <= _scan.dependent_steps(*shape[1:])
    return "prefix" if moves == "segment" and shallower else "scan"


def describe(name: str) -> str:
    if name == "pallas" and problem(name):
        return "pallas (emulated)"
    return f"native ({_library.VECTOR_PATHS[_native.vector_path()]})" if name == "native" else name


def dispatch(backend: str, moves: str, shape: Shape, run: Callable[[str], Any], *, narrow: bool) -> Any:
    """Calls `run` with a back end's name. `auto` is settled when the program is lowered for a platform."""
    elsewhere, platforms = choose(backend, moves, shape, "other", narrow), {"cpu": "cpu", "cuda": "gpu", "tpu": "tpu"}
    chosen = {target: choose(backend, moves, shape, platform, narrow) for target, platform in platforms.items()}
    if not (special := {target: functools.partial(run, name) for target, name in chosen.items() if name != elsewhere}):
        return run(elsewhere)
    return lax.platform_dependent(**special, default=lambda: run(elsewhere))


def _suits(name: str, moves: str, shape: Shape) -> bool:
    """Whether this fused kernel can run here, suits the shape, and is known to be right."""
    return not (problem_here(name) or BACKENDS[name].is_wasteful(*shape)) and _trust.is_trusted(name, moves, shape)


@functools.cache
def _native_or_warn() -> bool:
    if reason := _native.problem():
        message = f"On CPU, soft-DTW uses the slower `scan` back end. The native kernel is unavailable: {reason}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return reason is None

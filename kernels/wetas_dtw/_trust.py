"""Decides whether `auto` may take an accelerator's fused kernel, which must first have given right results."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.experimental import multihost_utils

from wetas_dtw import _cuda, _timings

_agreed = False  # Whether every process of the job has found the CUDA kernel right.


def is_trusted(name: str, moves: str, shape: tuple[int, ...]) -> bool:
    """Whether to take a fused kernel that this process can run.

    A stored result of `wetas_dtw.check` decides, since that check is thorough and also times the kernel. Without one,
    the CUDA kernel gets a short trial. All processes of a job must run the same program, so there only their agreement
    counts.
    """
    if jax.process_count() > 1:
        return name == "cuda" and _agreed
    if timings := _timings.recall():
        return _timings.fastest(timings, moves, shape) == name
    return name == "cuda" and _cuda_passes()


def agree_on_backend() -> None:
    """Lets backend="auto" take the CUDA kernel in a job of several processes, if it is right in every one of them.

    Every process must call this, after `jax.distributed.initialize` and before it traces soft-DTW. The first use cannot
    do so by itself, because a process that computes alone would then wait for the others forever.
    """
    global _agreed
    if jax.process_count() > 1 and jax.default_backend() == "gpu":
        passed = {one.backend for one in _timings.recall()}
        own = _cuda.problem() is None and ("cuda" in passed if passed else _cuda_passes())
        _agreed = bool(multihost_utils.process_allgather(np.int32(own)).all())


@functools.cache
def _cuda_passes() -> bool:
    # The caller is usually being traced. A new thread is outside that trace, its mesh and its other settings.
    with ThreadPoolExecutor(1) as thread:
        fault = thread.submit(_cuda_fault).result()
    if fault:
        message = f"Soft-DTW does not use its CUDA kernel, which {fault}. python -m wetas_dtw.check tells more."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return not fault


def _cuda_fault() -> str | None:
    """Compares the kernel with `scan` on the device. Returns what is wrong with it, or None if they agree."""
    from wetas_dtw.check import cases  # `cases` calls the public functions, which import this module.

    for case in cases.FIRST_USE:
        try:
            found = cases.solve(case, "cuda")
        except jax.errors.JaxRuntimeError as error:
            return f"cannot run here ({str(error).splitlines()[0]})"
        if not cases.agrees(*cases.errors(found, cases.solve(case, "scan"))):
            return f"disagrees with `scan` ({case})"
    return None

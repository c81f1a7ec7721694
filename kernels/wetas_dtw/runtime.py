"""For programs built on this library: which back end will run, and the loader of compiled kernels."""

from wetas_dtw import _backends
from wetas_dtw._backends import describe as describe_backend
from wetas_dtw._library import UnavailableError, vector_path
from wetas_dtw._library import load as load_library
from wetas_dtw._nvidia import idle_gpu

__all__ = ["UnavailableError", "choose_backend", "describe_backend", "idle_gpu", "load_library", "vector_path"]
_USUAL_BATCH = 64  # Stands for the batch, which is not known ahead of time.


def choose_backend(backend: str, moves: str, shape: tuple[int, int], platform: str) -> str:
    """The back end that `backend` stands for, for cost matrices of this shape. ValueError if it cannot run there."""
    _backends.check(backend, moves)
    if backend in ("native", "cuda") and platform != (own := _backends.PLATFORMS[backend]):
        raise ValueError(f'Back end "{backend}" runs on {own.upper()} only; use auto.')
    return _backends.choose(backend, moves, (_USUAL_BATCH, *shape), platform)

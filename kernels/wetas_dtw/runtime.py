"""Helpers for programs built on this library: they tell which back end will run, and load compiled kernels."""

from wetas_dtw import _backends
from wetas_dtw._backends import describe as describe_backend
from wetas_dtw._library import UnavailableError, vector_path
from wetas_dtw._library import load as load_library
from wetas_dtw._nvidia import idle_gpu
from wetas_dtw._trust import agree_on_backend

__all__ = [
    "UnavailableError",
    "agree_on_backend",
    "choose_backend",
    "describe_backend",
    "idle_gpu",
    "load_library",
    "vector_path",
]
_USUAL_BATCH = 64  # The batch size that `choose_backend` assumes, since the real one is not known ahead of time.


def choose_backend(backend: str, moves: str, shape: tuple[int, int], platform: str) -> str:
    """Returns the name of the back end that will run for cost matrices of `shape`, which is (rows, columns).

    `backend` and `moves` are as for `soft_dtw`, and `platform` is "cpu", "gpu" or "tpu". Raises ValueError if the back
    end cannot run there.
    """
    _backends.check(backend, moves)
    if backend in ("native", "cuda") and platform != (own := _backends.PLATFORMS[backend]):
        raise ValueError(f'Back end "{backend}" runs on {own.upper()} only; use auto.')
    return _backends.choose(backend, moves, (_USUAL_BATCH, *shape), platform)

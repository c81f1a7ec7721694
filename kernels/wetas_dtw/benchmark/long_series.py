"""The suite on one pair of very long series with a band. Each case has a fresh process, whose memory is measured."""

import functools
import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import wetas_dtw
from wetas_dtw.benchmark import collections, peers, timing
from wetas_dtw.benchmark.race import Row

LENGTHS = (25_000, 50_000, 100_000)
_BAND = 100
_TOLERANCE = 1e-3  # The back ends' values agree if their relative difference is at most this.


def band(rounds: int, lengths: Sequence[int] = LENGTHS) -> Iterator[Row]:
    """Two long series with a band of 100: value and gradient on the CPU. `peak_mb` is the whole process's memory."""
    for length in lengths:
        results = {}
        for name in (name for name in ("scan", "native") if name in wetas_dtw.available_backends()):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                results[name] = process.submit(_measure, name, length, rounds).result()
        for name, (value, seconds, megabytes) in results.items():
            gap = abs(value / results["scan"][0] - 1)
            row = {"length": length, "name": name, "ms": 1000 * seconds, "peak_mb": megabytes}
            yield row | {"difference": gap, "agrees": gap <= _TOLERANCE}


def _measure(backend: str, length: int, rounds: int) -> tuple[float, float, float | None]:
    jax.config.update("jax_platforms", "cpu")
    x, y = collections.walks((2, length, 1)).astype(np.float32)
    call = peers.jitted(functools.partial(wetas_dtw.distance, band=_BAND, backend=backend), x, y)
    return float(call()[0]), timing.interleaved({backend: call}, rounds)[backend], timing.peak_memory()

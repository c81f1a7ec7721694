"""The suites that time soft-DTW on batches, and the one that measures its error.

A suite yields one row for each shape and implementation. Its docstring is printed as the caption of its table.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import wetas_dtw
from wetas_dtw import _backends
from wetas_dtw.benchmark import peers, timing

Row = dict[str, Any]
Shapes = Sequence[tuple[int, ...]]

# Batch x labels x time. The first four are training batches of EMG, GHL, SMD and Subway, with two pseudo-labels for
# each instance. The others are single examples.
SEGMENT_SHAPES = ((64, 4, 500), (64, 16, 1000), (64, 12, 720), (16, 12, 450), (1, 16, 1000), (1, 6, 10_000))
# Batch x length x length x features.
STANDARD_SHAPES = ((32, 512, 512, 8), (1, 512, 512, 8), (32, 32, 32, 8), (1, 2048, 2048, 8))
ERROR_CASES = (
    ("segment", 16, 1000, 0.1),
    ("segment", 16, 1000, 0.001),
    ("segment", 16, 100_000, 0.1),
    ("standard", 512, 512, 1.0),
)
# Results agree if they differ by at most this share of the largest entry. float32 sums allow gradients no less.
_TOLERANCE = 0.02


def backends(moves: str) -> list[str]:
    names = [name for name in _backends.BACKENDS if not _backends.problem_here(name)]
    return [name for name in names if name != "prefix" or moves == "segment"]


def segment(rounds: int, shapes: Shapes = SEGMENT_SHAPES) -> Iterator[Row]:
    """Value and gradient with moves="segment" at gamma 0.1, compared with numba and with copying the cost matrix."""
    try:
        from wetas_dtw.benchmark.baseline import value_and_alignment
    except ImportError:
        value_and_alignment = None
        skip("the numba baseline")
    for shape in shapes:
        cost, calls = np.random.default_rng(0).random(shape, np.float32), dict[str, peers.Call]()
        for name in backends("segment"):
            calls[name] = peers.jitted(
                functools.partial(wetas_dtw.soft_dtw, gamma=0.1, moves="segment", backend=name), cost
            )
        if value_and_alignment is not None:
            calls["numba"] = functools.partial(value_and_alignment, cost, 0.1)
        copy = functools.partial(_ready, jax.jit(jnp.copy), jax.device_put(cost))
        yield from _race(shape, calls, rounds, ["numba"], copy=copy)


def standard(rounds: int, shapes: Shapes = STANDARD_SHAPES) -> Iterator[Row]:
    """Value and gradient of `distance` with the standard moves at gamma 1, compared with the fastest other library."""
    for shape in shapes:
        batch, rows, columns, features = shape
        x, y = (
            np.random.default_rng(seed).random((batch, n, features), np.float32)
            for seed, n in enumerate((rows, columns))
        )
        calls = {
            name: peers.jitted(functools.partial(wetas_dtw.distance, backend=name), x, y)
            for name in backends("standard")
        }
        for name, peer in peers.PEERS.items():
            try:
                with warnings.catch_warnings(action="ignore"):
                    calls[name] = peer(x, y, 1.0)
            except ImportError:
                skip(name)
        yield from _race(shape, calls, rounds, list(peers.PEERS))


def error(rounds: int) -> Iterator[Row]:
    """The error of each back end in float32, compared with `scan` in float64, on uniformly random costs."""
    for moves, rows, columns, gamma in ERROR_CASES:
        cost = np.random.default_rng(0).random((2, rows, columns), np.float32)
        function = functools.partial(wetas_dtw.soft_dtw, gamma=gamma, moves=moves)
        with jax.enable_x64(), jax.default_device(jax.devices("cpu")[0]):
            value, gradient = map(
                np.asarray, peers.jitted(functools.partial(function, backend="scan"), cost.astype(float))()
            )
        for name in backends(moves):
            ours, slope = map(np.asarray, peers.jitted(functools.partial(function, backend=name), cost)())
            errors = {
                "value_error": float(np.abs(ours / value - 1).max()),
                "alignment_error": float(np.abs(slope - gradient).max()),
            }
            yield {"moves": moves, "shape": [rows, columns], "gamma": gamma, "name": name} | errors


def _race(
    shape: tuple[int, ...],
    calls: dict[str, peers.Call],
    rounds: int,
    rivals: list[str],
    copy: Callable | None = None,
) -> Iterator[Row]:
    first_call, outputs = {}, {}
    for name, call in calls.items():
        start = time.perf_counter()
        outputs[name] = [np.asarray(part, np.float64) for part in call()]
        first_call[name] = time.perf_counter() - start
    seconds = timing.interleaved(calls | ({"copy": copy} if copy else {}), rounds)
    rival = min((seconds[name] for name in rivals if name in seconds), default=None)
    for name, call in calls.items():
        gap = max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(outputs[name], outputs["scan"], strict=True))
        row = {
            "shape": list(shape),
            "name": name,
            "ms": 1000 * seconds[name],
            "speedup": rival and rival / seconds[name],
        }
        if copy:
            row["copies"] = seconds[name] / seconds["copy"]
        else:
            row["peak_mb"] = timing.peak_growth(call) if jax.default_backend() == "cpu" else None
        yield row | {
            "dependent_steps": _backends.BACKENDS[name].dependent_steps(*shape[1:3])
            if name in _backends.BACKENDS
            else None,
            "compile_s": max(0.0, first_call[name] - seconds[name]),
            "difference": float(gap),
            "agrees": bool(gap <= _TOLERANCE),
        }


def _ready(function: Callable[[jax.Array], jax.Array], argument: jax.Array) -> jax.Array:
    return function(argument).block_until_ready()


@functools.cache
def skip(name: str) -> None:
    print(f"Skipping {name}, which is not installed (it is in the `bench` extra).", file=sys.stderr)

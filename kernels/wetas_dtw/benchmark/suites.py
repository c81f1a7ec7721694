"""The suites that time soft-DTW on batches, and the one that measures its error.

A suite yields one row for each shape and implementation. Its docstring is printed as the caption of its table.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import wetas_dtw
from wetas_dtw import _backends
from wetas_dtw.benchmark import peers, timing
from wetas_dtw.benchmark.race import EVERYONE, Call, Contenders, Row, Shapes, on_host, race

# Batch x labels x time. The first four are training batches of EMG, GHL, SMD and Subway, with two pseudo-labels for
# each window. The others are single examples.
SEGMENT_SHAPES = ((64, 4, 500), (64, 16, 1000), (64, 12, 720), (16, 12, 450), (1, 16, 1000), (1, 6, 10_000))
# Batch x length x length x features.
STANDARD_SHAPES = ((32, 512, 512, 8), (1, 512, 512, 8), (32, 32, 32, 8), (1, 2048, 2048, 8))
HARD_SHAPES = ((32, 512, 512), (1, 2048, 2048))  # Batch x rows x columns.
ERROR_CASES = (
    ("segment", 16, 1000, 0.1),
    ("segment", 16, 1000, 0.001),
    ("segment", 16, 100_000, 0.1),
    ("standard", 512, 512, 1.0),
)
# Results agree if they differ by at most this share of the largest entry. float32 sums allow gradients no less.
_TOLERANCE = 0.02
_HARD_TOLERANCE = 1e-4


def segment(rounds: int, shapes: Shapes = SEGMENT_SHAPES, contenders: Contenders = EVERYONE) -> Iterator[Row]:
    """Value and gradient with moves="segment" at gamma 0.1. `copies` is the time over that of copying the costs."""
    for shape in shapes:
        cost = np.random.default_rng(0).random(shape, np.float32)
        function = functools.partial(wetas_dtw.soft_dtw, gamma=0.1, moves="segment")
        ours = {
            name: peers.jitted(functools.partial(function, backend=name), cost) for name in contenders.ours("segment")
        }
        theirs, beside = contenders.theirs(peers.SEGMENT, cost, 0.1), {"copy": _compiled(jnp.copy, cost)}
        rows, seconds = race(ours, theirs, rounds, tolerance=_TOLERANCE, beside=beside)
        for name, row in rows.items():
            yield {"shape": list(shape)} | row | {"copies": seconds[name] / seconds["copy"]} | _steps(name, shape)


def standard(rounds: int, shapes: Shapes = STANDARD_SHAPES, contenders: Contenders = EVERYONE) -> Iterator[Row]:
    """Value and gradient of `distance` with the standard moves at gamma 1. A shape ends with the number of features."""
    for shape in shapes:
        batch, *lengths, features = shape
        x, y = (np.random.default_rng(seed).random((batch, n, features), np.float32) for seed, n in enumerate(lengths))
        ours = {
            name: peers.jitted(functools.partial(wetas_dtw.distance, backend=name), x, y)
            for name in contenders.ours("standard")
        }
        theirs = contenders.theirs(peers.STANDARD, x, y, 1.0)
        for name, row in race(ours, theirs, rounds, tolerance=_TOLERANCE).rows.items():
            peak = timing.peak_growth((ours | theirs)[name]) if jax.default_backend() == "cpu" else None
            yield {"shape": list(shape)} | row | {"peak_mb": peak} | _steps(name, shape)


def hard(rounds: int, shapes: Shapes = HARD_SHAPES, contenders: Contenders = EVERYONE) -> Iterator[Row]:
    """Hard DTW on cost matrices: the value, and the path. `values` is the time over that of the same one's value."""
    for shape in shapes:
        cost, names = np.random.default_rng(0).random(shape, np.float32), contenders.ours("standard")
        values, paths = (
            {name: _compiled(functools.partial(function, gamma=0.0, backend=name), cost) for name in names}
            for function in (lambda cost, **options: (wetas_dtw.soft_dtw(cost, **options),), wetas_dtw.path)
        )
        rivals = contenders.theirs(peers.HARD_VALUES, cost)
        valued = race(values, rivals, rounds, tolerance=_HARD_TOLERANCE).rows
        for row in valued.values():
            yield {"shape": list(shape), "result": "value"} | row | {"values": 1.0}
        beside = {f"{name}'s value": call for name, call in (values | rivals).items() if name in valued}
        theirs, summary = contenders.theirs(peers.PATHS, cost), functools.partial(_costs_along, cost)
        rows, seconds = race(paths, theirs, rounds, tolerance=_HARD_TOLERANCE, beside=beside, summary=summary)
        for name, row in rows.items():
            ratio = seconds[name] / seconds[f"{name}'s value"] if name in valued else None
            yield {"shape": list(shape), "result": "path"} | row | {"values": ratio}


def error(rounds: int) -> Iterator[Row]:
    """The error of each back end in float32, compared with `scan` in float64, on uniformly random costs."""
    for moves, rows, columns, gamma in ERROR_CASES:
        cost = np.random.default_rng(0).random((2, rows, columns), np.float32)
        function = functools.partial(wetas_dtw.soft_dtw, gamma=gamma, moves=moves)
        with jax.enable_x64(), jax.default_device(jax.devices("cpu")[0]):
            value, gradient = map(
                np.asarray, peers.jitted(functools.partial(function, backend="scan"), cost.astype(float))()
            )
        for name in EVERYONE.ours(moves):
            ours, slope = map(np.asarray, peers.jitted(functools.partial(function, backend=name), cost)())
            errors = {
                "value_error": float(np.abs(ours / value - 1).max()),
                "alignment_error": float(np.abs(slope - gradient).max()),
            }
            yield {"moves": moves, "shape": [rows, columns], "gamma": gamma, "name": name} | errors


def _compiled(function: Callable[[jax.Array], Any], argument: np.ndarray) -> Call:
    jitted, on_device = jax.jit(function), jax.device_put(argument)
    return lambda: jax.block_until_ready(jitted(on_device))


def _costs_along(cost: np.ndarray, paths: Any) -> list[np.ndarray]:
    """Returns the total cost of each path. Unlike the cells, it is the same where rounding breaks a tie."""
    cells = (steps[steps[:, 0] >= 0].T for steps in map(on_host, paths))
    return [np.array([one[*where].sum(dtype=float) for one, where in zip(cost, cells, strict=True)])]


def _steps(name: str, shape: tuple[int, ...]) -> Row:
    backend = _backends.BACKENDS.get(name)
    return {"dependent_steps": backend.dependent_steps(*shape[1:3]) if backend else None}

"""The problems that each back end must solve, and the shapes at which it is timed."""

from typing import Any, NamedTuple

import jax
import numpy as np

import wetas_dtw


class Case(NamedTuple):
    moves: str
    shape: tuple[int, int, int]
    gamma: float = 0.5
    ragged: bool = False  # Whether the examples differ in size. Their padding is NaN.
    band: int | None = None
    # Whether the first example has a NaN, the second has no path, and the third has one infinite cost.
    holes: bool = False

    def __str__(self) -> str:
        traits = ["ragged"] * self.ragged + [f"band {self.band}"] * (self.band is not None) + ["holes"] * self.holes
        return ", ".join([self.moves, " x ".join(map(str, self.shape)), f"gamma {self.gamma:g}", *traits])


# These sizes are just past those at which a kernel changes its course: a TPU vector (128), a CUDA warp (32), a CUDA
# block (256), and 1,024. Some cases have more rows than columns.
AWKWARD = (
    Case("segment", (1, 1, 1)),
    Case("segment", (131, 5, 33), gamma=0, ragged=True),
    Case("segment", (5, 18, 1031), gamma=0.1, holes=True),
    Case("segment", (3, 259, 300), ragged=True, band=7),
    Case("standard", (131, 33, 9), gamma=0, ragged=True),
    Case("standard", (5, 17, 40), gamma=0.01, holes=True),
    Case("standard", (3, 70, 65), ragged=True, band=3),
    Case("standard", (2, 1027, 261), gamma=1),
)
# `auto` tries the CUDA kernel on these before it first takes it. The first two have more rows than a CUDA block.
FIRST_USE = (
    Case("segment", (3, 259, 270), gamma=0.1, ragged=True),
    Case("standard", (4, 259, 33), holes=True),
    Case("standard", (5, 33, 9), gamma=0, ragged=True),
)
TIMED = (
    Case("segment", (64, 6, 500)),
    Case("segment", (64, 18, 1000)),
    Case("segment", (1, 18, 1000)),
    Case("standard", (32, 32, 32)),
    Case("standard", (32, 512, 512)),
    Case("standard", (1, 512, 512)),
)
# The value's tolerance is relative, and the alignment's is absolute. float32 stays well within both.
_VALUE_TOLERANCE = 1e-4
_ALIGNMENT_TOLERANCE = 5e-3


def inputs(case: Case) -> tuple[np.ndarray, dict[str, Any]]:
    """Returns a case's cost, and the other arguments for `soft_dtw`.

    At gamma 0 the costs are whole numbers, so that there are many ties and the sums are exact.
    """
    rng, (batch, rows, columns) = np.random.default_rng(case.shape), case.shape
    cost, lengths = rng.random(case.shape, np.float32), None
    if case.gamma == 0:
        cost = (3 * cost).round()
    if case.ragged:
        sizes = rng.integers(1, [rows + 1, columns + 1], (batch, 2))
        sizes[0] = rows, columns
        lengths = tuple((np.sort(sizes) if case.moves == "segment" else sizes).T)
        for example, height, width in zip(cost, *lengths, strict=True):
            example[height:] = example[:, width:] = np.nan
    if case.holes:
        middle = rows // 2, columns // 2
        cost[0, *middle], cost[1, :, middle[1]], cost[2, *middle] = np.nan, np.inf, np.inf
    return cost, {"gamma": case.gamma, "moves": case.moves, "lengths": lengths, "band": case.band}


def solve(case: Case, backend: str, dtype: type = np.float32) -> dict[str, np.ndarray]:
    """Returns a case's value, its alignment, and as "alone" its value computed without a gradient.

    Both values are checked, because a kernel runs other code when no gradient is wanted.
    """
    cost, options = inputs(case)

    def function(cost: jax.Array) -> jax.Array:
        return wetas_dtw.soft_dtw(cost, backend=backend, **options)

    def _results(cost: jax.Array) -> dict[str, jax.Array]:
        value, pull_back = jax.vjp(function, cost)
        return {"alone": function(cost), "value": value, "alignment": pull_back(jax.numpy.ones_like(value))[0]}

    return jax.device_get(jax.jit(_results)(cost.astype(dtype)))


def reference(case: Case) -> dict[str, np.ndarray]:
    with jax.enable_x64(), jax.default_device(jax.devices("cpu")[0]):
        return solve(case, "scan", np.float64)


def errors(found: dict[str, np.ndarray], expected: dict[str, np.ndarray]) -> tuple[float, float]:
    """Returns the largest errors of the value and of the alignment. An example with a NaN may have any alignment."""

    def _gap(ours: np.ndarray, theirs: np.ndarray) -> float:
        same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        with np.errstate(invalid="ignore"):
            gaps = np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1)
        return float(np.where(same, 0, np.where(np.isnan(gaps), np.inf, gaps)).max(initial=0))

    defined = ~np.isnan(expected["value"])
    value = max(_gap(found[name], expected["value"]) for name in ("alone", "value"))
    return value, _gap(found["alignment"][defined], expected["alignment"][defined])


def agrees(value_error: float, alignment_error: float) -> bool:
    return value_error <= _VALUE_TOLERANCE and alignment_error <= _ALIGNMENT_TOLERANCE

"""Bands, lengths that broadcast, and paths."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dtw_oracles import banded, enumerated, recursive
from numpy.testing import assert_allclose, assert_array_equal

from wetas_dtw import _region, alignment, available_backends, distance, divergence, path

pytestmark = pytest.mark.usefixtures("unoptimised")
BANDED = [name for name in available_backends() if name in ("scan", "native")]


def squared(a, b):
    return ((a - b) ** 2).sum(-1)


def test_lengths_and_bands_broadcast_as_the_series_do():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(3, 1, 7, 2)), rng.normal(size=(2, 9, 2))
    rows, columns, bands = np.array([[7], [4], [1]]), np.array([9, 5]), np.array([0, 2]).reshape(2, 1, 1)
    found = np.asarray(divergence(x, y, lengths=(rows, columns), band=bands))
    assert found.shape == (2, 3, 2)
    for k, a, b in np.ndindex(found.shape):
        pair = x[a, 0, : rows[a, 0]], y[b, : columns[b]]
        values = [
            recursive(banded(squared(pair[i][:, None], pair[j][None]), int(bands[k, 0, 0])), 1, "standard")[0]
            for i, j in ((0, 1), (0, 0), (1, 1))
        ]
        assert_allclose(found[k, a, b], values[0] - (values[1] + values[2]) / 2, atol=1e-4)


def test_a_negative_traced_band_gives_nan_in_its_example_only():
    values = jax.jit(lambda band: distance(np.zeros((3, 1)), np.ones((3, 1)), gamma=0, band=band))(jnp.array([-1, 99]))
    assert_array_equal(values, [np.nan, 3])


@pytest.mark.parametrize("backend", BANDED)
@pytest.mark.parametrize(("moves", "cost_fn"), [("standard", None), ("segment", squared)])
def test_a_narrow_band(backend, moves, cost_fn):
    """With a `cost_fn`, only the band's costs are computed. Slopes and widths differ between the examples."""
    rng, sizes = np.random.default_rng(1), np.array([(26, 40, 3), (26, 26, 4), (9, 37, 1), (1, 1, 2), (19, 20, 0)])
    x, y = rng.normal(size=(5, 26, 2)).astype(np.float32), rng.normal(size=(5, 40, 2)).astype(np.float32)
    if moves == "standard":
        sizes[2] = 25, 7, 2
    options = {"lengths": tuple(sizes.T[:2]), "band": sizes.T[2], "moves": moves, "backend": backend}
    function = functools.partial(distance, gamma=0.5, cost_fn=cost_fn, **options)
    both = jax.value_and_grad(lambda *series: function(*series).sum(), (0, 1))
    values, (total, gradients) = jax.device_get(jax.jit(lambda *series: (function(*series), both(*series)))(x, y))
    assert_allclose(total, values.sum(), rtol=1e-5)
    for b, (rows, columns, band) in enumerate(sizes.tolist()):
        difference = x[b, :rows, None].astype(float) - y[b, None, :columns]
        value, expected = recursive(banded((difference**2).sum(-1), band), 0.5, moves)
        pull = 2 * expected[..., None] * difference
        assert_allclose(values[b], value, rtol=1e-5)
        assert_allclose(gradients[0][b], np.pad(pull.sum(1), [(0, 26 - rows), (0, 0)]), atol=2e-3)
        assert_allclose(gradients[1][b], np.pad(-pull.sum(0), [(0, 40 - columns), (0, 0)]), atol=2e-3)


def test_the_lanes_of_a_narrow_band_hold_all_its_cells():
    for rows, columns, band in np.random.default_rng(2).integers([20, 20, 0], [90, 90, 8], (40, 3)).tolist():
        i, j = np.nonzero(banded(np.zeros((rows, columns)), band) == 0)
        first = ((i + j + 1) * rows - band * min(rows, columns)) // (rows + columns)
        assert (i - first).min() >= 0 and (i - first).max() < _region.narrow_lanes(
            (rows, columns), band, ragged=False
        ) - 1


@pytest.mark.parametrize("backend", BANDED)
def test_a_band_on_long_series_builds_no_matrix(backend):
    """Two series of 100,000 points have 10 billion cells. A band of 0 leaves the diagonal, whose cost is known."""
    x, y = np.random.default_rng(3).random((2, 100_000, 1), np.float32)
    for cost_fn in (None, squared):
        function = jax.jit(jax.grad(functools.partial(distance, band=0, backend=backend, cost_fn=cost_fn)))
        compiled = function.lower(x, y).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 200 * len(x)
        assert_allclose(compiled(x, y), 2 * (x - y), atol=1e-5)


@pytest.mark.parametrize("backend", BANDED)
@pytest.mark.parametrize("ends", ["closed", "open"])
@pytest.mark.parametrize("moves", ["standard", "segment"])
def test_path_lists_the_cheapest_cells_in_order(moves, ends, backend):
    rng = np.random.default_rng(4)
    cost = rng.random((8, 3, 5)) if ends == "open" else rng.integers(0, 2, (8, 3, 5)).astype(float)
    cost[6, :, 2], cost[6, 1], cost[7, 1, 2] = np.inf, np.inf, np.nan
    rows, columns = np.array([3, 3, 3, 2, 1, 2, 3, 3]), np.array([5, 5, 4, 5, 3, 2, 5, 5])
    steps = np.asarray(path(cost, moves=moves, ends=ends, lengths=(rows, columns), gamma=3, backend=backend))
    assert steps.shape == (8, 7 if moves == "standard" else 5, 2) and (steps[6:] == -1).all()
    for b in range(6):
        cells = np.argwhere(enumerated(cost[b, : rows[b], : columns[b]], 0, moves, ends)[1])
        assert_array_equal(steps[b], np.pad(cells, [(0, steps.shape[1] - len(cells)), (0, 0)], constant_values=-1))


@pytest.mark.parametrize("backend", BANDED)
def test_traced_lengths_out_of_range_give_no_path(backend):
    steps = jax.jit(lambda rows: path(np.zeros((2, 2)), lengths=(rows, 2), backend=backend))(jnp.array([2, 3, 0]))
    assert_array_equal(steps, [[(0, 0), (1, 1), (-1, -1)], *[[(-1, -1)] * 3] * 2])


def test_the_alignment_with_open_ends():
    cost = np.random.default_rng(5).normal(size=(3, 5))
    assert_allclose(alignment(cost, ends="open"), enumerated(cost, 1, "standard", "open")[1], atol=1e-5)

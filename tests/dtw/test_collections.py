"""`pairwise` and `barycenter`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dtw_oracles import banded, enumerated, recursive
from numpy.testing import assert_allclose, assert_array_equal

from wetas_dtw import _blocks, _library, available_backends, barycenter, divergence, pairwise

pytestmark = pytest.mark.usefixtures("unoptimised")
# Only the native kernel has code of its own for all pairs.
NATIVE = [(path, "standard") for path in _library.VECTOR_PATHS]


def collection(seed, count, shortest, longest):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(n, 2)).astype(np.float32) for n in rng.integers(shortest, longest + 1, count)]


def solved(x, y, gamma, band=None):
    """The distance, and its gradient by x."""
    difference = x[:, None].astype(float) - y[None]
    cost = (difference**2).sum(-1)
    value, alignment = recursive(cost if band is None else banded(cost, band), gamma or 1e-6, "standard")
    return value, 2 * (alignment[..., None] * difference).sum(1)


@pytest.mark.parametrize("options", NATIVE, ids="-".join, indirect=True)
def test_all_pairs_of_unequal_lengths(options):
    """The first collection is the larger, so the two swap places. Each has a series that no lane can take."""
    x, y = collection(0, 19, 5, 9), collection(1, 3, 1, 14)
    x[4][2], y[1] = np.nan, 1e5 * y[1]
    between = jax.jit(lambda gamma, band: (pairwise(x, y, gamma=gamma, band=band), pairwise(x, gamma=gamma, band=band)))
    for gamma, band in ((0.0, 99), (0.4, 99), (0.4, 1)):
        cross, own = jax.device_get(between(gamma, band))
        with np.errstate(all="ignore"):
            assert_allclose(cross, [[solved(a, b, gamma, band)[0] for b in y] for a in x], rtol=1e-5, atol=1e-5)
            assert_allclose(own[::9], [[solved(a, b, gamma, band)[0] for b in x] for a in x[::9]], atol=1e-4)
        assert_array_equal(own, own.T)
    assert np.isnan(between(-1.0, 1)[0]).all() and np.isnan(between(1.0, -1)[0]).all()


@pytest.mark.parametrize("backend", [name for name in available_backends() if name in ("scan", "native")])
def test_divergences_and_their_gradient_in_several_blocks(backend, monkeypatch):
    monkeypatch.setattr(_blocks, "BLOCK_PAIRS", 4)
    series, weights = collection(2, 5, 2, 5), np.random.default_rng(3).normal(size=(5, 5))

    def total(series):
        return ((values := pairwise(series, divergence=True, backend=backend)) * weights).sum(), values

    gradients, values = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(series))
    every = [[solved(a, b, 1) for b in series] for a in series]
    expected = np.array([[value for value, _ in row] for row in every])
    assert_allclose(values, expected - (expected.diagonal()[:, None] + expected.diagonal()) / 2, atol=1e-5)
    assert not values.diagonal().any()
    for a, row in enumerate(every):
        slope = sum((weights[a, b] + weights[b, a]) * (row[b][1] - row[a][1]) for b in range(5))
        assert_allclose(gradients[a], slope, atol=1e-4)


@pytest.mark.parametrize("options", [{"ends": "open"}, {"cost_fn": lambda a, b: jnp.abs(a - 2 * b).sum()}])
def test_pairs_whose_order_matters_are_solved_both_ways(options, monkeypatch):
    monkeypatch.setattr(_blocks, "BLOCK_PAIRS", 4)
    x, lengths = np.random.default_rng(4).normal(size=(3, 4, 1)), [4, 2, 3]
    found = np.asarray(pairwise(x, lengths=lengths, **options))
    for a, b in np.ndindex(3, 3):
        first, second = x[a, : lengths[a]], x[b, : lengths[b]].T
        cost = np.abs(first - 2 * second) if "cost_fn" in options else (first - second) ** 2
        assert_allclose(found[a, b], enumerated(cost, 1, "standard", options.get("ends", "closed"))[0], atol=1e-5)


def test_a_divergence_is_0_for_equal_series_in_batches_of_any_size():
    series = np.random.default_rng(5).normal(size=(24, 150, 1)).cumsum(1).astype(np.float32) / 8
    values = jax.jit(lambda gamma: divergence(series[:3, None], series[None], gamma=gamma))
    for gamma in (0.01, 1.0, 30.0):
        assert_array_equal(values(gamma) == 0, np.eye(3, 24))


def test_the_memory_of_a_gradient_does_not_grow_with_the_pairs():
    series = jax.ShapeDtypeStruct((1000, 48, 1), np.float32)
    gradient = jax.jit(jax.grad(lambda x: pairwise(x, backend="scan").sum())).lower(series).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 150e6  # All pairs at once would take 50 GB.


def test_a_weighted_barycenter_of_unequal_lengths_is_a_stationary_point():
    series, weights = collection(6, 4, 4, 9), np.array([3.0, 1.0, 0.0, 2.0])

    def objective(centre):
        return [np.average(part, 0, weights) for part in zip(*(solved(centre, one, 1) for one in series), strict=True)]

    start, centre = (np.asarray(barycenter(series, weights=weights, tolerance=0.0, max_steps=n)) for n in (0, 100))
    at = np.linspace(0, 1, max(map(len, series)))
    stretched = [[np.interp(at, np.linspace(0, 1, len(one)), feature) for feature in one.T] for one in series]
    assert_allclose(start, np.average(stretched, 0, weights).T, atol=1e-5)
    assert objective(centre)[0] < objective(start)[0] and np.abs(objective(centre)[1]).max() < 5e-3


def test_traced_weights_of_a_barycenter():
    """An empty cluster keeps its centre, one member at gamma 0 is its own average, and a negative weight gives NaN."""
    series, init = np.float32([[0, 1, 3], [5, 5, 5]])[..., None], np.float32([[0.1], [1.2], [2.7]])
    centres = jax.vmap(lambda w: barycenter(series, weights=w, init=init, gamma=0))(
        jnp.array([[0, 0], [2, 0], [1, -1]])
    )
    assert_allclose(centres, [init, series[0], np.full((3, 1), np.nan)], atol=1e-3)


SERIES = np.zeros((3, 4, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pairwise(SERIES[..., 0]), r"pass x\[..., None\]"),
        (lambda: pairwise([]), "empty list"),
        (lambda: pairwise([SERIES[0], SERIES[0, :0]]), r"x\[1\] .* not be empty"),
        (lambda: pairwise(SERIES, [SERIES[0], SERIES[0, :, :1]]), r"y\[1\] has 1 features"),
        (lambda: pairwise(SERIES, SERIES[..., :1]), "x has 2 features and y has 1"),
        (lambda: pairwise(SERIES, SERIES, lengths=[4, 4, 4]), "must be a pair"),
        (lambda: pairwise(SERIES, lengths=[4, 5, 4]), "from 1 to 4"),
        (lambda: pairwise(SERIES, band=[1, 2, 3]), "one band for all pairs"),
        (lambda: barycenter([SERIES[0], SERIES[0, :2]], lengths=[4, 2]), "needs no `lengths`"),
        (lambda: barycenter(SERIES, weights=[1, 1]), "each of the 3 series"),
        (lambda: barycenter(SERIES, weights=[0, 0, 0]), "above 0"),
        (lambda: barycenter(SERIES, init=np.zeros((4, 3))), r"\[time, 2\]"),
        (lambda: barycenter(SERIES[:0]), "at least one series"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

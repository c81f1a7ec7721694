"""Every back end and vector path against independent oracles."""

import functools

import jax
import numpy as np
import pytest
from dtw_oracles import banded, cheapest, enumerated, recursive
from numpy.testing import assert_allclose, assert_array_equal

import wetas_dtw

pytestmark = pytest.mark.usefixtures("unoptimised")


@functools.cache
def solver(function, **options):
    def solve(inputs, gamma, lengths):
        values, pull = jax.vjp(lambda *a: function(*a, gamma=gamma, lengths=lengths, **options), *inputs)
        return values, *pull(jax.numpy.ones_like(values))

    return jax.jit(solve)


def solve(cost, gamma, lengths=None, **options):
    return jax.device_get(solver(wetas_dtw.soft_dtw, **options)((cost,), float(gamma), lengths))


def small(seed=0):
    return np.random.default_rng(seed).normal(size=(7, 3, 6)).astype(np.float32)


@pytest.mark.parametrize("gamma", [0, 1e-3, 0.3, 20])
def test_matches_enumeration(options, gamma):
    for cost, value, alignment in zip(small(), *solve(small(), gamma, **options), strict=True):
        expected = enumerated(cost.astype(float), gamma, options["moves"])
        assert_allclose(value, expected[0], rtol=1e-5, atol=1e-5)
        assert_allclose(alignment, expected[1], atol=2e-4)


def test_ties_follow_one_rule(options):
    costs = np.random.default_rng(1).integers(0, 2, small().shape).astype(np.float32)
    for cost, alignment in zip(costs, solve(costs, 0, **options)[1], strict=True):
        assert_array_equal(alignment, enumerated(cost, 0, options["moves"])[1])


@pytest.mark.parametrize("gamma", [0, 0.5])
def test_nan_and_infinity_stay_in_their_example(options, gamma):
    cost = small()
    cost[1, 1, 2], cost[3, 1, 3], cost[5, :, 2] = np.nan, np.inf, np.inf
    (values, alignments), clean = solve(cost, gamma, **options), solve(small(), gamma, **options)
    assert_array_equal(values[::2], clean[0][::2])
    assert_array_equal(alignments[::2], clean[1][::2])
    assert np.isnan(values[1])
    assert_allclose(alignments[3], enumerated(cost[3].astype(float), gamma, options["moves"])[1], atol=1e-5)
    assert values[5] == np.inf and not alignments[5].any()


@functools.cache
def ragged(moves):
    """Returns examples with sizes on both sides of every vector width and NaN as padding, and the oracle's results."""
    rng = np.random.default_rng(2)
    sizes = np.array(
        [
            (1, 1),
            (1, 41),
            (3, 5),
            (16, 16),
            (17, 33),
            (35, 41),
            (15, 12),
            (35, 2),
            *rng.integers(1, 36, (6, 2)),
        ]
    )
    sizes = np.sort(sizes) if moves == "segment" else sizes
    cost = np.full((len(sizes), 35, 41), np.nan)
    for example, (rows, columns) in zip(cost, sizes, strict=True):
        example[:rows, :columns] = rng.random((rows, columns))
    inside = [example[:rows, :columns] for example, (rows, columns) in zip(cost, sizes, strict=True)]
    return cost, sizes, [recursive(banded(one, 2), 0.2, moves) for one in inside]


def test_lengths_and_band_in_float64(options):
    cost, sizes, oracle = ragged(options["moves"])
    with jax.enable_x64():
        results = solve(cost, 0.2, tuple(sizes.T), band=2, **options)
    for expected, (rows, columns), value, alignment in zip(oracle, sizes, *results, strict=True):
        assert_allclose(value, expected[0], rtol=1e-11)
        assert_allclose(alignment, np.pad(expected[1], [(0, 35 - rows), (0, 41 - columns)]), atol=1e-10)


def test_long_series_at_small_gamma_is_normalised(options):
    # `prefix` compiles slowly for long rows, and `cuda`'s barriers are slow on the host. The benchmark goes further.
    columns = 2000 if options["backend"] in ("prefix", "cuda") else 100_000
    cost = np.random.default_rng(3).random((1, 3, columns), np.float32)
    value, alignment = solve(cost, 1e-6, **options)
    assert_allclose(value, (alignment.astype(float) * cost).sum(), rtol=1e-3)
    assert alignment.min() >= 0 and alignment.sum(1).min() > 0.999
    assert_allclose(alignment[0, [0, -1], [0, -1]], 1, atol=1e-3)
    if options["moves"] == "segment":
        assert_allclose(alignment.sum(1), 1, atol=1e-3)


def test_distance_and_its_gradients(options):
    rng = np.random.default_rng(4)
    x, y = (
        rng.normal(size=(2, 19, 3)).astype(np.float32) + 100,
        rng.normal(size=(2, 37, 3)).astype(np.float32) + 100,
    )
    x[1, 11:], y[1, 20:] = np.nan, np.inf
    lengths = np.array([19, 11]), np.array([37, 20])
    results = solver(wetas_dtw.distance, **options)((x, y), 0.7, lengths)
    assert_allclose(wetas_dtw.distance(x, y, gamma=0.7, lengths=lengths, **options), results[0], rtol=1e-5)
    for b, (rows, columns) in enumerate(zip(*lengths, strict=True)):
        difference = x[b, :rows, None].astype(float) - y[b, None, :columns]
        value, alignment = recursive((difference**2).sum(-1), 0.7, options["moves"])
        pull = 2 * alignment[..., None] * difference
        assert_allclose(results[0][b], value, rtol=1e-5)
        assert_allclose(results[1][b], np.pad(pull.sum(1), [(0, 19 - rows), (0, 0)]), atol=2e-3)
        assert_allclose(results[2][b], np.pad(-pull.sum(0), [(0, 37 - columns), (0, 0)]), atol=2e-3)


@functools.cache
def stacked(shape, moves):
    """Returns a batch with one NaN, and its results on `scan` by gamma."""
    cost = np.random.default_rng(5).random(shape, np.float32)
    cost[8, -1, 30] = np.nan
    return cost, {gamma: solve(cost, gamma, backend="scan", moves=moves) for gamma in (0, 0.1)}


@pytest.mark.parametrize("shape", [(37, 18, 150), (9, 4, 49), (9, 1, 48)])
def test_examples_that_share_a_vector(options, shape):
    """18 rows straddle the strips at every offset, and there is enough work for threads."""
    if options["backend"] != "native" or (shape[1] < 18 and options["moves"] == "standard"):
        pytest.skip("only the native kernel packs examples together")
    cost, references = stacked(shape, options["moves"])
    for gamma, reference in references.items():
        ours = solve(cost, gamma, **options)
        assert_allclose(ours[0], reference[0], rtol=1e-5)
        assert_allclose(np.delete(ours[1], 8, 0), np.delete(reference[1], 8, 0), atol=5e-4)


@functools.cache
def few_rows(band):
    """Lengths on both sides of every chunk and panel, with forbidden cells, and NaN as padding."""
    rng = np.random.default_rng(6)
    sizes = np.array([(1, 255), (2, 256), (3, 257), (2, 1023), (3, 1024), (2, 1025), (3, 2100), (5, 513), (2, 700)])
    cost = np.full((len(sizes), 5, 2100), np.nan)
    for example, (rows, columns) in zip(cost, sizes, strict=True):
        example[:rows, :columns] = rng.normal(size=(rows, columns)).astype(np.float32) / 8
    cost[6, 1, 1400], cost[7, 2, 100:250], cost[7, 3, 256] = np.inf, 1e9, np.inf
    inside = [example[:rows, :columns] for example, (rows, columns) in zip(cost, sizes, strict=True)]
    return cost, sizes, [recursive(one if band is None else banded(one, band), 0.4, "segment") for one in inside]


@pytest.mark.parametrize(("dtype", "band", "error"), [("float32", None, 2e-5), ("float64", 90, 1e-9)])
def test_few_rows_of_a_long_series(options, dtype, band, error):
    if options != {"backend": "native", "moves": "segment"}:
        pytest.skip("only this one vectorises along the series")
    cost, sizes, expected = few_rows(band)
    cost = np.concatenate([cost, cost[-1:], cost[-1:]]).astype(dtype)
    cost[-2, :, 300], cost[-1, 0, 300] = np.inf, np.nan
    lengths = tuple(np.concatenate([sizes, sizes[-1:], sizes[-1:]]).T)
    with jax.enable_x64(dtype == "float64"):
        values, alignments = solve(cost, 0.4, lengths, band=band, **options)
        alone = np.asarray(wetas_dtw.soft_dtw(cost, gamma=0.4, lengths=lengths, band=band, **options))
    for found in (values, alone):
        assert_allclose(found, [*(value for value, _ in expected), np.inf, np.nan], rtol=error, atol=error)
    for found, (rows, columns), (_, alignment) in zip(alignments[:-2], sizes, expected, strict=True):
        assert_allclose(found, np.pad(alignment, [(0, 5 - rows), (0, 2100 - columns)]), atol=error)
    assert not alignments[-2].any()


def test_open_ends(options):
    """Each path in each stretch of the columns counts once."""
    rng = np.random.default_rng(7)
    x, y = rng.normal(size=(2, 3, 2)).astype(np.float32), rng.normal(size=(2, 6, 2)).astype(np.float32)
    x[1, 2:], y[1, 5:], lengths = np.nan, np.nan, (np.array([3, 2]), np.array([6, 5]))
    for gamma in (0.0, 0.8):
        results = solver(wetas_dtw.distance, ends="open", **options)((x, y), gamma, lengths)
        for b, (rows, columns) in enumerate(zip(*lengths, strict=True)):
            difference = x[b, :rows, None].astype(float) - y[b, None, :columns]
            value, alignment = enumerated((difference**2).sum(-1), gamma, options["moves"], ends="open")
            pull = 2 * alignment[..., None] * difference
            assert_allclose(results[0][b], value, atol=1e-5)
            assert_allclose(results[1][b], np.pad(pull.sum(1), [(0, 3 - rows), (0, 0)]), atol=1e-4)
            assert_allclose(results[2][b], np.pad(-pull.sum(0), [(0, 6 - columns), (0, 0)]), atol=1e-4)


@pytest.mark.parametrize(("dtype", "features", "error"), [("float32", 1, 2e-4), ("float64", 3, 1e-10)])
def test_pairs_that_share_a_vector(options, dtype, features, error):
    """Enough pairs for the widest vector, with their own lengths and bands. Those out of range must not harm others."""
    if options != {"backend": "native", "moves": "standard"}:
        pytest.skip("only this one gives each pair a lane")
    rng, solve = np.random.default_rng(8), batched(wetas_dtw.distance)
    x, y = rng.normal(size=(2, 53, 24, features)).astype(dtype)
    x[20, 3], y[21, 0], x[50] = np.nan, np.inf, 1e5 * x[50]
    rows, columns = rng.integers(19, 25, (2, 53))
    for gamma, bands in (
        (0.0, np.full(53, 24)),
        (0.3, np.full(53, 24)),
        (0.0, rng.integers(3, 6, 53)),
        (2.0, rows // 5),
    ):
        with jax.enable_x64(dtype == "float64"):
            values, by_x, by_y = jax.device_get(solve(x, y, gamma, (rows, columns), bands))
        assert np.isnan(values[20]) and values[21] == np.inf
        for b in (0, 7, 9, 15, 22, 37, 50, 52):
            difference = x[b, : rows[b], None].astype(float) - y[b, None, : columns[b]]
            value, alignment = recursive(banded((difference**2).sum(-1), int(bands[b])), gamma or 1e-5, "standard")
            assert_allclose(values[b], value, rtol=error / 10, atol=error / 10)
            if b != 50:  # Its costs are too large for the oracle's alignment.
                pull, slack = 2 * alignment[..., None] * difference, error if gamma else 1e-4
                assert_allclose(by_x[b], np.pad(pull.sum(1), [(0, 24 - rows[b]), (0, 0)]), atol=slack)
                assert_allclose(by_y[b], np.pad(-pull.sum(0), [(0, 24 - columns[b]), (0, 0)]), atol=slack)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_paths_are_those_of_the_plain_recursion(options, dtype):
    """Whole-numbered costs have many ties. The sizes straddle the strips, and the last two examples have no path."""
    if options["backend"] != "native":
        pytest.skip("the others list the cells of their alignment")
    moves, rng = options["moves"], np.random.default_rng(9)
    cost, sizes = rng.integers(0, 3, (16, 35, 41)).astype(dtype), np.concatenate([ragged(moves)[1], [(35, 41)] * 2])
    cost[-2, :, 20], cost[-1, 17, 20] = np.inf, np.nan
    for lengths, band in ((None, None), (sizes, 3), (np.array([(18, 41)] * 16), None)):
        # Without lengths, examples share the strips. 18 rows meet a strip's edge at many offsets.
        given = {"lengths": tuple(lengths.T), "band": band} if band else {}
        shown = cost if band or lengths is None else cost[:, :18]
        with jax.enable_x64(dtype == "float64"):
            found = np.asarray(wetas_dtw.path(shown, **given, **options))
        for example, steps, size in zip(shown[:-2], found, sizes if band else [shown.shape[1:]] * 16, strict=False):
            inside = example[: size[0], : size[1]].astype(float)
            cells = cheapest(banded(inside, band) if band else inside, moves)
            assert_array_equal(steps, cells + [(-1, -1)] * (len(steps) - len(cells)))
        assert (found[-2] == -1).all() and ((found[-1] == -1).all() or shown is not cost)


def test_a_path_never_leaves_its_band(options):
    """Costs near the number that stands for infinity can outweigh a forbidden cell."""
    if options["backend"] != "native":
        pytest.skip("only this one follows the moves itself")
    cost = np.random.default_rng(10).choice(np.float32([-3e30, -1e30, 0, 1e30, np.inf]), (200, 20, 40))
    steps = np.asarray(wetas_dtw.path(cost, band=1, **options)).reshape(-1, 2)
    steps = steps[steps[:, 0] >= 0]
    assert len(steps) and not banded(np.zeros((20, 40)), 1)[*steps.T].any()


def batched(function):
    def solve(x, y, gamma, lengths, band):
        values, pull = jax.vjp(functools.partial(function, gamma=gamma, lengths=lengths, band=band), x, y)
        return values, *pull(jax.numpy.ones_like(values))

    return jax.jit(solve)


@pytest.mark.filterwarnings("ignore:overflow")  # tslearn divides the largest float by gamma.
def test_matches_tslearn(options, tslearn):
    metrics = tslearn.metrics
    costs = np.abs(small())
    for cost, value, alignment in zip(costs, *solve(costs, 0.5, **options), strict=True):
        if options["moves"] == "standard":
            oracle = metrics.SoftDTW(cost.astype(float), gamma=0.5)
            assert_allclose(value, oracle.compute(), rtol=1e-5)
            assert_allclose(alignment, oracle.grad(), atol=1e-5)
        else:  # Fewer paths can only cost more.
            assert value > metrics.SoftDTW(cost.astype(float), gamma=0.5).compute()

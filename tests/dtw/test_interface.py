import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dtw_oracles import enumerated
from numpy.testing import assert_allclose
from simulated import execute

from wetas_dtw import (
    _backends,
    _region,
    alignment,
    available_backends,
    barycenter,
    distance,
    divergence,
    pairwise,
    soft_dtw,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
COST = np.random.default_rng(0).random((2, 3, 5))


def test_negative_values_stay():
    assert_allclose(distance(np.zeros((2, 1)), np.zeros((2, 1))), -np.log(3), rtol=1e-6)


@pytest.mark.parametrize("backend", available_backends())
def test_derivatives_match_finite_differences(backend):
    """First and second, by the cost and by gamma."""
    moves = "segment" if backend == "prefix" else "standard"
    weights, direction = np.random.default_rng(1).normal(size=(2, *COST.shape))
    cost = COST.copy()
    cost[0] = 1  # Ties everywhere, where a careless minimum has the wrong curvature.

    def ours(cost, gamma):
        options = {"gamma": gamma, "moves": moves, "backend": backend}
        return (soft_dtw(cost, **options) ** 2).sum() + (alignment(cost, **options) * weights).sum()

    def oracle(cost, gamma):
        results = [enumerated(one, gamma, moves) for one in cost]
        return sum(value**2 + (expected * w).sum() for (value, expected), w in zip(results, weights, strict=True))

    with jax.enable_x64():
        by_cost, by_gamma = jax.device_get(jax.jit(jax.grad(ours, (0, 1)))(cost, 0.4))
    h = 1e-6
    assert_allclose(
        (by_cost * direction).sum(),
        (oracle(cost + h * direction, 0.4) - oracle(cost - h * direction, 0.4)) / (2 * h),
        rtol=1e-6,
    )
    assert_allclose(by_gamma, (oracle(cost, 0.4 + h) - oracle(cost, 0.4 - h)) / (2 * h), rtol=1e-6)


def test_hessian_of_distance():
    x, y = COST[0, :, :1], COST[1, :2, :1]
    with jax.enable_x64():
        gradient = jax.jit(jax.grad(lambda x: distance(x, y)))
        hessian = jax.jit(jax.hessian(lambda x: distance(x, y)))(x)
        expected = [(gradient(x + h[:, None]) - gradient(x - h[:, None]))[:, 0] / 2e-6 for h in 1e-6 * np.eye(3)]
        assert_allclose(hessian.reshape(3, 3), expected, atol=1e-7)


@pytest.mark.cpu_only
@pytest.mark.parametrize("backend", available_backends())
def test_vmap_over_gamma_within_pmap(backend):
    def one(cost, gamma):
        return jax.value_and_grad(soft_dtw)(cost, gamma=gamma, moves="segment", backend=backend)

    gammas = np.array([0.0, 0.5], np.float32)
    values, gradients = jax.device_get(jax.pmap(jax.vmap(one))(COST[None], gammas[None]))
    for index in range(2):
        expected = enumerated(COST[index], gammas[index], "segment")
        assert_allclose(values[0, index], expected[0], rtol=1e-5)
        assert_allclose(gradients[0, index], expected[1], atol=1e-5)


def test_more_rows_than_columns_keeps_the_tie_rule():
    cost = np.random.default_rng(2).integers(0, 2, (9, 5, 3))
    for one, path in zip(cost, alignment(cost, gamma=0, backend="scan"), strict=True):
        assert (path == enumerated(one, 0, "standard")[1]).all()


def test_divergence():
    x = np.random.default_rng(3).normal(size=(100, 2))
    assert divergence(x, x) == 0
    assert divergence(x[:99], x) > 0
    padded = np.concatenate([x[:99], [[np.nan] * 2]])
    assert_allclose(divergence(padded, x, lengths=(99, 100)), divergence(x[:99], x), atol=1e-4)


def test_own_cost_function_with_a_parameter():
    x, y = COST[0], COST[1, :2]
    value, slope = jax.value_and_grad(lambda w: distance(x, y, gamma=0, cost_fn=lambda a, b: w * jnp.abs(a - b).sum()))(
        2.0
    )
    expected = enumerated(np.abs(x[:, None] - y[None]).sum(-1), 0, "standard")[0]
    assert_allclose([value, slope], [2 * expected, expected], rtol=1e-5)


def test_half_precision_accumulates_in_float32():
    assert_allclose(soft_dtw(jnp.ones((1, 1001), jnp.bfloat16)), 1001, rtol=1e-6)


def test_band_is_exact_where_int32_overflows():
    rows, columns = 100_003, 170_001
    region = _region.Region(jnp.array([rows]), jnp.array([columns]), jnp.array([7]), (rows, columns))
    assert (region.start[0] == ((np.arange(rows) * columns - 7 * rows) // rows).clip(0)).all()


@pytest.mark.parametrize("backend", [name for name in available_backends() if name in ("scan", "native")])
def test_memory(backend):
    def temporary(function, *shapes):
        arguments = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes)
        return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 4

    series, cells = [(1024, 80)] * 2, 1024**2
    assert temporary(lambda x, y: distance(x, y, backend=backend), *series) < cells / 2
    assert temporary(jax.grad(lambda x, y: distance(x, y, backend=backend)), *series) < 12 * cells
    assert temporary(lambda cost: alignment(cost, backend=backend), (4096, 4)) < 12 * 4096 * 4


def test_the_scan_program_does_not_grow_with_length():
    def lines(columns):
        return (
            jax.jit(jax.grad(lambda c: soft_dtw(c, backend="scan")))
            .lower(jnp.zeros((4, columns)))
            .as_text()
            .count("\n")
        )

    assert lines(50) == lines(50_000)


@pytest.mark.cpu_only
def test_auto_on_accelerators():
    assert _backends.choose("auto", "segment", (9, 18, 1000), "tpu") == "prefix"
    assert _backends.choose("auto", "segment", (9, 500, 1000), "gpu") == "scan"
    assert _backends.choose("auto", "standard", (9, 4, 1000), "gpu") == "scan"
    assert _backends.choose("auto", "segment", (9, 18, 1000), "tpu", narrow=True) == "scan"
    gradient = jax.jit(jax.grad(lambda x: distance(x, x + 1)))
    text = jax.export.export(gradient, platforms=["tpu"])(jnp.zeros((9, 2))).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert "WetasDtw" not in text and products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": "segment", "lengths": ([3, 3], [5, 2])}, "3 labels .* 2 points"),
        ({"gamma": -1}, "gamma"),
        ({"gamma": np.ones(2)}, "scalar"),
        ({"moves": "knight"}, "moves"),
        ({"backend": "prefix"}, "segment"),
        ({"backend": "metal"}, "Unknown backend"),
        pytest.param({"backend": "cuda"}, "no NVIDIA GPU", marks=pytest.mark.cpu_only),
        ({"band": -1}, "band must be at least 0"),
        ({"band": 0.1}, "band must be integers"),
        ({"band": [1, 2, 3]}, "band must broadcast"),
        ({"band": 1, "ends": "open"}, "cannot be used with"),
        ({"ends": "free"}, "Unknown ends"),
        ({"lengths": ([1, 2, 3], 5)}, "rows must broadcast"),
        ({"lengths": ([1, 4], [5, 5])}, "from 1 to 3"),
        ({"lengths": ([1.0, 2.0], [5, 5])}, "integers"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        soft_dtw(COST, **options)


def test_more_labels_than_points():
    with pytest.raises(ValueError, match=r"5 labels .* 3 points"):
        jax.jit(lambda cost: alignment(cost, moves="segment"))(COST[0].T)
    traced = jax.jit(lambda rows: soft_dtw(COST, moves="segment", lengths=(rows, 2)))(jnp.array([3, 0]))
    assert traced[0] == np.inf and np.isnan(traced[1])


@pytest.mark.cpu_only
def test_a_rejected_kernel_falls_back_and_warns_once():
    program = """
import warnings, jax, numpy, wetas_dtw
def reject(*arguments, **options): raise RuntimeError("incompatible API version")
jax.ffi.register_ffi_target = reject
warnings.simplefilter("always")
print(wetas_dtw.available_backends(), *(wetas_dtw.soft_dtw(numpy.ones((1, n))) for n in (2, 3)))
"""
    result = execute([sys.executable, "-c", program])
    assert result.stdout.strip() == "('scan', 'prefix') 2.0 3.0"
    assert result.stderr.count("RuntimeWarning") == 1


def test_the_library_needs_only_jax_and_numpy():
    """On a GPU, `auto` also looks for the result of a check."""
    program = """
import sys, jax, jax.experimental.pallas.tpu, numpy
class Nothing:
    def find_spec(self, name, *_):
        if name.split(".")[0] not in {*sys.stdlib_module_names, *sys.modules, "wetas_dtw"}:
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Nothing())
import wetas_dtw, wetas_dtw.runtime, wetas_dtw._pallas_sweep, wetas_dtw.check.__main__, wetas_dtw.benchmark.__main__
print(wetas_dtw._timings.recall(), wetas_dtw.pairwise(numpy.ones((1, 1, 1)), gamma=0))
"""
    result = execute([sys.executable, "-c", program], WETAS_CACHE="", XDG_CACHE_HOME="/nonexistent")
    assert result.stdout.strip() == "[] [[0.]]", result.stderr


@pytest.mark.parametrize(
    ("offset", "dtype", "library"),
    [(1e9, "float64", np), (2**62, "int64", np), (2**63, "uint64", np), (2**30, "int32", jnp), (2**31, "uint32", jnp)],
)
def test_an_offset_that_the_series_share_changes_nothing(offset, dtype, library):
    x, y = np.random.default_rng(0).integers(0, 9, (2, 3, 12, 2))
    far_x, far_y = (library.asarray(one.astype(dtype) + np.dtype(dtype).type(offset)) for one in (x, y))
    x, y = jnp.asarray(x, jnp.float32), jnp.asarray(y, jnp.float32)
    for function in (distance, divergence, pairwise):
        assert_allclose(function(far_x, far_y), function(x, y), rtol=1e-5)
    assert_allclose(pairwise([far_x[0], far_y[0, :7]]), pairwise([x[0], y[0, :7]]), 1e-5)
    assert_allclose(barycenter(far_x, max_steps=2), float(offset), rtol=1e-6)


def test_each_pair_of_a_batch_has_its_own_offset_and_padding_does_not_move_it():
    x, y = np.random.default_rng(1).normal(size=(2, 3, 10, 1))
    offsets, lengths = np.array([0, 1e9, -3e10])[:, None, None], (np.array([10, 6, 4]), 10)
    padded = np.where(np.arange(10)[:, None] < lengths[0][:, None, None], x + offsets, 0)
    expected = distance(x.astype(np.float32), y.astype(np.float32), lengths=lengths)
    assert_allclose(distance(padded, y + offsets, lengths=lengths), expected, rtol=1e-4)

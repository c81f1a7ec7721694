"""The fast preset's CPU kernel against the NumPy and JAX code that training uses. All data is simulated."""

import dataclasses

import jax
import numpy as np
import pytest

from wetas_jax.data.series import Series
from wetas_jax.data.splits.instances import Instances
from wetas_jax.methods import learner_of, make_config
from wetas_jax.methods.fast import kernel, steps
from wetas_jax.methods.fast.inputs import KernelInputs, MeasuredInputs
from wetas_jax.methods.fast.measuring import measure
from wetas_jax.methods.fast.references import References
from wetas_jax.training.steps import make_steps

pytestmark = pytest.mark.usefixtures("built", "unoptimised")


@pytest.fixture
def built():
    if not kernel.is_available():
        pytest.skip("the fast preset's kernel was not built")


def case(window, channels):
    """A seasonal series to fit the norms to, and new pieces: with a fault, with an error code, and of two rows."""
    rng = np.random.default_rng(window)
    season = 3 * np.sin(np.arange(21 * window)[:, None] * 2 * np.pi / (2 * window + 1))
    values = (1000 + season + rng.normal(size=(21 * window, channels))).astype(np.float32)
    known, new = Instances([Series("log", values[: 16 * window])], window), values[16 * window :]
    new[window + 1 : 2 * window - 1, 0] += 9
    pieces = [new[: 7 * window // 2], np.asfortranarray(new[-window:]), new[:2]]
    pieces[1][window // 2, -1] = -1e9
    references = References.fit(known, known, "series")
    return references, Instances([Series("log", one) for one in pieces], window)


@pytest.mark.parametrize("path", ["portable", "avx2"])
@pytest.mark.parametrize(("window", "channels"), [(3, 1), (17, 2), (100, 3), (187, 1), (723, 9)])
def test_the_views_are_those_of_numpy(window, channels, path, monkeypatch):
    monkeypatch.setenv("WETAS_VECTOR_PATH", path)
    references, new = case(window, channels)
    assert references.known["log"].season.period > 1
    indices = np.arange(len(new))

    def computed():
        inputs = MeasuredInputs(new, measure(references, new, training=False), references.shared)
        views = [one.astype(np.float32) for one in inputs.batch(indices).extra[:2]]
        return steps.step_means(new, indices), steps.describe(new, indices), views

    native = computed()
    monkeypatch.setattr(kernel, "is_available", lambda: False)
    plain = computed()
    for ours, theirs in zip([*native[0], *native[1]], [*plain[0], *plain[1]], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
    for ours, theirs in zip(native[2], plain[2], strict=True):
        assert theirs.max() > 1
        np.testing.assert_allclose(ours, theirs, rtol=2**-7, atol=1e-4)  # They may round to neighbouring bfloat16s.


@pytest.mark.parametrize(
    ("window", "channels", "settings"),
    [(203, 3, {}), (5, 1, {"hidden_size": 5, "kernel_size": 4, "n_layers": 2})],
)
def test_the_logits_and_the_contributions_are_those_of_jax(window, channels, settings, monkeypatch):
    config, rng = make_config("fast", **settings), np.random.default_rng(0)
    compiled = make_steps(learner_of(config), config, channels, window)
    params = {
        name: one + rng.normal(0, 0.1, one.shape).astype(np.float32) for name, one in compiled.initial_params().items()
    }
    references, new = case(window, channels)
    inputs, learner, indices = compiled.learner.inputs(new, references), compiled.learner, np.arange(len(new))
    assert isinstance(inputs, KernelInputs)
    batch = inputs.batch(indices)
    marks = (
        batch.real & (np.arange(window) >= window // 4) & (np.arange(window) < rng.integers(window, size=(6, 1)) + 2)
    )

    @jax.jit
    def in_jax(params, batch):
        network = compiled.network(params)
        shares = learner.contributions(network, batch, marks, learner.reference(batch, marks))
        return learner.scores(network, batch).points, shares

    logits, shares = in_jax(params, batch)
    for path in ("portable", "avx2"):
        monkeypatch.setenv("WETAS_VECTOR_PATH", path)
        ours = inputs.scores(compiled, params, indices).points
        np.testing.assert_allclose(ours, logits, atol=2e-3)
        np.testing.assert_array_equal(inputs.scores(compiled, params, indices[::-1]).points[::-1], ours)
        np.testing.assert_allclose(inputs.contributions(compiled, params, indices, marks), shares[marks], 1e-3, 1e-3)


def test_another_back_end_leaves_the_networks_to_jax():
    config, (references, new) = dataclasses.replace(make_config("fast"), dtw_backend="scan"), case(17, 2)
    assert type(learner_of(config)(config, 2, 17, "cpu").inputs(new, references)) is MeasuredInputs

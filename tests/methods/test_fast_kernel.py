"""The fast preset's CPU kernel against the NumPy and JAX code that runs without it. All data is simulated."""

import dataclasses

import jax
import numpy as np
import pytest

from wetas_jax.data.series import Series
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods import learner_of, make_config
from wetas_jax.methods.fast import kernel, norms, steps
from wetas_jax.methods.fast.inputs import KernelInputs, MeasuredInputs, Targets
from wetas_jax.methods.fast.measuring import measure
from wetas_jax.methods.fast.references import References
from wetas_jax.training.feeding import OnHost
from wetas_jax.training.learner import Learner
from wetas_jax.training.steps import make_steps

PATHS = ["portable", "avx2", "avx512"]  # A processor that lacks one runs its widest instead.
pytestmark = [pytest.mark.usefixtures("built", "unoptimised"), pytest.mark.cpu_only]


@pytest.fixture
def built():
    if not kernel.is_available():
        pytest.skip("the fast preset's kernel was not built")


def case(window, channels):
    """A seasonal series to fit the norms to, and new pieces: with a fault, with an error code, and of two rows."""
    rng = np.random.default_rng(window)
    season = 3 * np.sin(np.arange(21 * window)[:, None] * 2 * np.pi / (2 * window + 1))
    values = (1000 + season + rng.normal(size=(21 * window, channels))).astype(np.float32)
    known, new = Windows([Series("log", values[: 16 * window])], window), values[16 * window :]
    new[window + 1 : 2 * window - 1, 0] += 9
    pieces = [new[: 7 * window // 2], np.asfortranarray(new[-window:]), new[:2]]
    pieces[1][window // 2, -1] = -1e9
    references = References.fit(known, known, "series")
    return references, Windows([Series("log", one) for one in pieces], window)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(("window", "channels"), [(3, 1), (17, 2), (100, 3), (187, 1), (723, 9)])
def test_the_views_are_those_of_numpy(window, channels, path, monkeypatch):
    monkeypatch.setenv("WETAS_VECTOR_PATH", path)
    references, new = case(window, channels)
    assert references.known["log"].season.period > 1
    indices = np.arange(len(new))

    def computed():
        inputs = MeasuredInputs(new, measure(references, new, training=False), references)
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


@pytest.mark.parametrize("limit", [0.3, 2, np.inf])
def test_the_baselines_are_those_of_numpy(limit, monkeypatch):
    medians = np.random.default_rng(0).normal(size=(200, 2, 3)).cumsum(0).astype(np.float32)
    high = np.float32(limit) * np.arange(1, 7, dtype=np.float32).reshape(2, 3)

    def computed():
        recent = norms._at_norm(3)
        return [norms._running(part, recent, -high / 2, high) for part in np.split(medians, [1, 70])] + [recent]

    native = computed()
    monkeypatch.setattr(kernel, "is_available", lambda: False)
    for ours, theirs in zip(native, computed(), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert np.ptp(native[2]) > 0


SHAPES = [(203, 3, {}), (5, 1, {"hidden_size": 5, "kernel_size": 4, "n_layers": 2})]


def random_networks(window, channels, settings):
    config, rng = make_config("fast", **settings), np.random.default_rng(0)
    compiled = make_steps(learner_of(config), config, channels, window)
    first = compiled.initial_params()
    return compiled, {name: one + rng.normal(0, 0.1, one.shape).astype(np.float32) for name, one in first.items()}


@pytest.mark.parametrize(("window", "channels", "settings"), SHAPES)
def test_the_logits_and_the_contributions_are_those_of_jax(window, channels, settings, monkeypatch):
    (compiled, params), rng = random_networks(window, channels, settings), np.random.default_rng(0)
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
    for path in PATHS:
        monkeypatch.setenv("WETAS_VECTOR_PATH", path)
        ours = inputs.scores(compiled, params, indices).points
        np.testing.assert_allclose(ours, logits, atol=2e-3)
        np.testing.assert_array_equal(inputs.scores(compiled, params, indices[::-1]).points[::-1], ours)
        np.testing.assert_allclose(inputs.contributions(compiled, params, indices, marks), shares[marks], 1e-3, 1e-3)


@pytest.mark.parametrize(("window", "channels", "settings"), SHAPES)
def test_the_loss_its_gradient_and_the_held_out_scores_are_those_of_jax(window, channels, settings, monkeypatch):
    """The first shape has labelled points and unlisted anomalies, and the second has neither."""
    is_rich, (references, new) = not settings, case(window, channels)
    compiled, params = random_networks(window, channels, settings | {"incomplete_labels": is_rich})
    learner, rng, indices = compiled.learner, np.random.default_rng(1), np.arange(len(new))
    new.labels[[1, 4]], new.normal[[1, 4]] = True, False
    inputs = learner.inputs(new, references, "train")
    batch, uniform = inputs.batch(indices), lambda *shape: rng.random((len(new), *shape), np.float32)
    points = uniform(learner.grid.steps, 2) * batch.real[:, :: learner.grid.stride, None] / 2 * is_rich
    targets = Targets(weight=uniform(), unlisted=uniform() * is_rich / 2, points=points)
    batch = batch._replace(weight=uniform(), seed=rng.integers(2**32, size=len(new), dtype=np.uint32), targets=targets)
    assert set(batch.extra.fold) == {0, 1, 2}

    def gradient(sums):
        return jax.value_and_grad(lambda params: sums(learner, compiled.network(params), batch).sum())

    def in_jax(params):
        return gradient(Learner.loss_sums)(params), learner.scores(compiled.network(params), batch)

    (loss, wanted), scores = jax.jit(in_jax)(params)
    part = inputs.part(new, 0)
    assert isinstance(part, OnHost)
    for path in PATHS:
        monkeypatch.setenv("WETAS_VECTOR_PATH", path)
        lowered = jax.jit(gradient(type(learner).loss_sums)).lower(params)
        assert "WetasFastGradient" in lowered.as_text()
        ours, found = lowered.compile()(params)
        np.testing.assert_allclose(ours, loss, 1e-4)
        for name, one in wanted.items():
            np.testing.assert_allclose(found[name], one, atol=1e-3 * np.abs(one).max() + 1e-6, err_msg=name)
        for held_out, theirs in zip(part.scores(compiled, params, indices)[:3], scores[:3], strict=True):
            np.testing.assert_allclose(held_out, theirs, atol=2e-3)


def test_another_back_end_leaves_the_networks_to_jax():
    config, (references, new) = dataclasses.replace(make_config("fast"), dtw_backend="scan"), case(17, 2)
    assert type(learner_of(config)(config, 2, 17, "cpu").inputs(new, references)) is MeasuredInputs

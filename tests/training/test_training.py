import dataclasses
import re
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
import simulated
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from simulated import point_f1, train

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import Series, runs
from wetas_jax.methods import METHODS, learner_of, make_config
from wetas_jax.methods.fast.settings import FastConfig
from wetas_jax.methods.paper.settings import PaperConfig
from wetas_jax.runs.run import make_job
from wetas_jax.training import programs
from wetas_jax.training.feeding import Feed
from wetas_jax.training.steps import Steps


@pytest.mark.parametrize("preset", ["paper", "fast"])
def test_point_labels_within_windows_change_nothing(preset):
    dataset, rng = simulated.dataset(), np.random.default_rng(0)

    def scrambled(series):
        labels = rng.permuted(series.point_labels.reshape(-1, simulated.WINDOW), axis=1)
        labels |= labels.any(1, keepdims=True) & (rng.random(labels.shape) < 0.3)
        return dataclasses.replace(series, point_labels=labels.ravel())

    other = dataclasses.replace(
        dataset, splits={name: list(map(scrambled, part)) for name, part in dataset.splits.items()}
    )
    (first, _), (second, _) = (train(data, simulated.tiny_config(preset, epochs=3)) for data in (dataset, other))
    assert (first.decision, first.config) == (second.decision, second.config)
    jax.tree.map(assert_array_equal, first.params, second.params)


def test_the_paper_preset_learns_and_stops_early():
    dataset = simulated.dataset()
    model, state = train(dataset, simulated.tiny_config("paper", epochs=6))
    assert point_f1(model, dataset.splits["test"]) > 0.6
    job = make_job(dataset, simulated.tiny_config("paper", patience=2))
    assert not job.loop.finished(dataclasses.replace(state, best_epoch=5))
    assert job.loop.finished(dataclasses.replace(state, best_epoch=4))


def test_the_ablations_flags():
    dataset = simulated.dataset()
    ablations = {"backbone": "lstm", "negative_label": "random", "segmentation": "threshold", "threshold": 0.3}
    model, state = train(
        dataset, simulated.tiny_config("paper", hidden_size=8, learning_rate=0.03, epochs=9, **ablations)
    )
    prediction = model.predict(model.inputs(dataset.splits["test"]))
    assert "first/cell/dense_h/kernel" in model.params and state.history[-1]["valid_instance_f1"] > 0.9
    assert_array_equal(prediction.marked[0], expit(prediction.logits[0]) >= 0.3)


@pytest.mark.parametrize("normal_only", [False, True])
def test_only_the_plus_plus_variant_is_blind_to_anomalous_windows(normal_only):
    dataset = simulated.dataset(windows=60)

    def reversed_anomalies(series):
        windows = series.values.reshape(-1, simulated.WINDOW, 3)
        anomalous = series.point_labels.reshape(len(windows), -1, 1).any(1, keepdims=True)
        return dataclasses.replace(series, values=np.where(anomalous, windows[:, ::-1], windows).reshape(-1, 3))

    other = dataclasses.replace(
        dataset, splits=dataset.splits | {"train": [reversed_anomalies(*dataset.splits["train"])]}
    )
    config = make_config(
        method="lstm_ndt",
        normal_only=normal_only,
        hidden_size=64,
        context=20,
        context_stride=10,
        learning_rate=3e-3,
        epochs=6,
    )
    first, second = (train(data, config)[1].params["output/kernel"] for data in (dataset, other))
    assert np.allclose(first, second, atol=1e-5) == normal_only


def test_incidents_that_span_several_windows():
    """Two of each incident's three windows are normal."""
    dataset = simulated.dataset()

    def coarse(series):
        first = runs(series.point_labels)[:, :1] // simulated.WINDOW - 1
        return dataclasses.replace(series, incidents=(first + np.array([0, 3])) * simulated.WINDOW)

    blurred = dataclasses.replace(
        dataset, splits={name: list(map(coarse, part)) for name, part in dataset.splits.items()}
    )
    model, _ = train(blurred, simulated.tiny_config("fast"))
    assert point_f1(model, dataset.splits["test"]) > 0.7  # Marking the incidents whole gives 0.15.


def test_a_loss_that_is_not_finite_stops_the_run():
    job = make_job(simulated.dataset(), simulated.tiny_config("paper", epochs=6))
    state = job.loop.initial_state()
    state.params = state.params | {"head/score/bias": np.array([np.nan], np.float32)}
    with pytest.raises(InputError, match="learning_rate"):
        job.loop.run(state)


@pytest.fixture(scope="module")
def on_three_devices(tmp_path_factory):
    """A folder with each preset's first moments after one update."""
    program = f"""
import sys, numpy; sys.path.insert(0, {str(Path(simulated.__file__).parent)!r}); import simulated, jax
from wetas_jax.runs.run import make_job
assert jax.device_count() == 3
for preset in ("paper", "fast"):
    job = make_job(simulated.dataset(), simulated.tiny_config(preset, epochs=3))
    state = job.loop.initial_state()
    batch = job.loop._batch(state, numpy.arange(13), 0)
    _, moments, _ = job.loop._update(state.params, state.optimizer, batch, numpy.zeros(3, "f"))
    numpy.savez(sys.argv[1] + "/" + preset, *jax.tree.leaves(moments[0].mu))
"""
    folder = tmp_path_factory.mktemp("three")
    result = simulated.execute([sys.executable, "-c", program, folder], JAX_NUM_CPU_DEVICES="3")
    assert result.returncode == 0, result.stderr
    return folder


@pytest.mark.parametrize("preset", ["paper", "fast"])
@pytest.mark.cpu_only
def test_an_uneven_batch_gives_the_mean_gradient_on_any_number_of_devices(preset, on_three_devices):
    job = make_job(simulated.dataset(), simulated.tiny_config(preset, epochs=3))
    state, steps = job.loop.initial_state(), job.steps
    batch = job.loop._batch(state, np.arange(13), 0)
    one = job.loop._update(state.params, state.optimizer, batch, np.zeros(1, "f"))[1][0].mu
    real = jax.tree.map(lambda array: array[0, :13], batch)
    plain = jax.jit(jax.grad(lambda params: sum(steps.learner.losses(steps.network(params), real)).mean()))(
        state.params
    )
    three = list(np.load(on_three_devices / f"{preset}.npz").values())
    three, one, plain = (ravel_pytree(tree)[0] for tree in (three, one, plain))
    assert_allclose(three, one, atol=1e-6)
    assert_allclose(10 * one, plain, atol=1e-5)  # Adam's first moment is a tenth of the gradient.


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.config.__name__)
@pytest.mark.cpu_only
def test_the_whole_step_lowers_for_accelerators(method):
    config = method.config(preset=method.preset, method=method.name)
    learner, on_tpu = (learner_of(config)(config, 19, 1000, platform) for platform in ("cuda", "tpu"))
    np.testing.assert_equal(vars(learner) | {"platform": "tpu"}, vars(on_tpu))  # So one trace serves both.
    steps = Steps(learner)
    # The fast preset aligns so many labels that the anti-diagonals are the fewer steps.
    assert steps.learner.backend == ("scan" if issubclass(method.config, FastConfig) else "prefix")
    values = np.random.default_rng(0).standard_normal((4000, 19), np.float32)
    windows = learner.windows([Series("a", values, np.arange(4000) == 5)])
    inputs = learner.inputs(windows, learner.fit_scaler(windows, windows), "train")
    batch = Feed(inputs, steps).batch(np.arange(4), beliefs=inputs.beliefs(3))
    optimizer = jax.eval_shape(steps.learner.optimizer(100).init, steps.shapes)
    exported = jax.export.export(jax.jit(steps.update(100).function), platforms=["cuda", "tpu"])(
        steps.shapes, optimizer, batch, np.zeros(1, "f")
    )
    text = exported.mlir_module()
    assert "all_reduce" in text and "custom_call @Wetas" not in text
    assert "select_and_scatter" not in text  # XLA refuses to compile it for a GPU when asked for determinism.
    precisions = set(re.findall(r"stablehlo.dot_general.*?(DEFAULT|HIGHEST|HIGH|$)", text, re.MULTILINE))
    assert precisions == ({"HIGH", "HIGHEST"} if method.config is PaperConfig else {"HIGHEST"})


def test_an_option_that_xla_does_not_know_leaves_the_others_in_force():
    lowered = mock.Mock(wraps=jax.jit(lambda: 7).lower())
    assert programs._compile(lowered, {"xla_no_such_option": True} | programs._LIGHT)() == 7
    lowered.compile.assert_called_with(programs._LIGHT)


def test_presets():
    settings = {name: make_config(dataset=name) for name in ("emg", "ghl", "smd", "subway")}
    assert [
        (c.pooling, c.label_length, c.threshold, c.margin, c.n_layers, c.batch_size) for c in settings.values()
    ] == [
        ("avg", 4, 0.3, 0.1, 7, 32),
        ("max", 16, 0.1, 1.0, 7, 32),
        ("max", 12, 0.5, 0.5, 7, 32),
        ("avg", 12, 0.5, 0.5, 4, 8),
    ]
    assert {make_config("fast", name) for name in settings} == {make_config()}
    for wrong in (
        {"epochs": 0},
        {"gamma": float("nan")},
        {"epoch": 3},
        {"pooling": "avg"},
        {"seed": 1.5},
        {"segments": 4},
    ):
        with pytest.raises(InputError, match=next(iter(wrong))):
            make_config(**wrong)
    assert make_config(dataset="subway", method="donut").context == 16
    assert make_config(dataset="emg", method="deepmil").pooling == "avg"
    for wrong in ({"preset": "fast"}, {"margin": 3}, {"latent_size": 2}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            make_config(method="lstm_ndt", **wrong)

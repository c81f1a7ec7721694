"""The fast preset learns from lists of every kind, with no flag. All data is simulated."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import simulated
from sklearn.metrics import f1_score

from wetas_jax import Segmenter
from wetas_jax.data.series import Series, Standing, covered, runs
from wetas_jax.methods import make_config
from wetas_jax.methods.fast.decoding import Segments
from wetas_jax.runs.run import make_job

PAST, LATER = simulated.series("pulses", 300), simulated.series("pulses", 60, seed=1)
EVENTS = runs(PAST.point_labels)[::2]
CALM = PAST.values.copy()
# Every other pulse goes, to leave room for wide entries.
CALM[covered(runs(PAST.point_labels)[1::2], len(PAST)), 2] -= 4
RNG = np.random.default_rng(0)
LISTS = {
    "exact": EVENTS,
    "rough": EVENTS + (RNG.uniform(-6, 30, EVENTS.shape) * [[-1, 1]]).astype(int),
    "wide": EVENTS + (RNG.uniform(0, 100, EVENTS.shape) * [[-1, 1]]).astype(int),
    "late ends": EVENTS + (RNG.uniform(0, 80, EVENTS.shape) * [[0, 1]]).astype(int),
    "early ends": EVENTS + RNG.uniform([-25, -12], [0, 8], EVENTS.shape).astype(int),
    "moments": RNG.integers(*EVENTS.T)[:, None] + [[0, 1]],
}


def fitted(values, entries, **settings):
    return Segmenter(**settings).fit(values, pd.DataFrame(entries.clip(0), columns=["start_row", "end_row"]))


def marked(model, values):
    return covered(model.segments(values)[["start", "end"]].to_numpy(), len(values))


@pytest.mark.parametrize("kind", LISTS)
def test_one_method_serves_every_kind_of_list(kind):
    model = fitted(CALM, LISTS[kind], window=100)
    assert f1_score(LATER.point_labels, marked(model, LATER.values)) > 0.85
    assert len(model.segments(LATER.values)) == len(runs(LATER.point_labels))
    if kind != "moments":
        share = (PAST.point_labels & (listed := covered(LISTS[kind], len(PAST))) & covered(EVENTS, len(PAST))).sum()
        assert model._model.decision["entry_share"] == pytest.approx(share / listed.sum(), rel=0.3)


def test_a_fault_in_any_one_channel_is_found_although_a_threshold_on_another_fits_the_list_perfectly():
    past, later = np.random.default_rng(0).normal(size=(2, 6000, 3)).astype(np.float32)
    past[covered(faults := 400 * np.arange(15)[:, None] + np.array([130, 145]), 6000)] += 30
    for channel in range(3):
        later[1000 * channel + 500 : 1000 * channel + 515, channel] += 300
    found = fitted(past, faults, window=100).segments(later)
    assert list(found.channels) == ["channel1", "channel2", "channel3"]
    np.testing.assert_allclose(found.start, [500, 1500, 2500], atol=1)


def test_an_exact_list_teaches_ends_that_the_signal_does_not_show():
    """Each entry ends 12 points after its pulse. The pulses alone would score 0.8."""
    model = fitted(CALM, EVENTS + np.array([0, 12]), window=100)
    truth = covered(runs(LATER.point_labels) + np.array([0, 12]), len(LATER))
    assert f1_score(truth, marked(model, LATER.values)) > 0.93


def test_a_whole_shift_for_a_brief_fault_gets_a_window_for_the_fault():
    rng, shifts = np.random.default_rng(0), 4000 * np.arange(16)[:, None] + np.array([1000, 1500])
    faults = rng.integers(shifts[:, 0], shifts[:, 1] - 8)[:, None] + [[0, 8]]
    past, later = rng.normal(size=(2, 64_000, 3)).astype(np.float32)
    past[covered(faults, 64_000), 0] += 8
    later[truth := covered(faults + 777, 64_000), 0] += 8
    model = fitted(past, shifts, **simulated.TINY["fast"])
    assert model._model.window <= 750 and f1_score(truth, marked(model, later)) > 0.85


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_first_few_of_many_faults_are_enough(count):
    model = fitted(PAST.values[:4000], runs(PAST.point_labels)[:count], incomplete_labels=True, window=100)
    assert f1_score(LATER.point_labels, marked(model, LATER.values)) > 0.9
    assert ("one incident" in model._model.doubt) if count == 1 else model._model.doubt is None


def test_one_incident_that_lasts_until_the_end_can_be_trained_on():
    values = np.random.default_rng(0).normal(size=(2000, 3)).astype(np.float32)
    values[700:, 2] += 8
    model = fitted(values, np.array([[650, 2000]]), window=100, **simulated.TINY["fast"])
    assert f1_score(np.arange(2000) >= 700, marked(model, values)) > 0.95 and model._model.doubt


def test_a_state_in_which_the_faults_occur_is_not_taken_for_unlisted_faults():
    running = np.arange(20_000) % 2000 < 600
    values = np.stack([running, np.random.default_rng(0).normal(size=20_000)], axis=1).astype(np.float32)
    series = Series("a", values, incidents=2000 * np.arange(6)[:, None] + np.array([200, 240]))
    dataset = dataclasses.replace(
        simulated.dataset(), columns=("on", "x"), splits={"train": [series], "valid": [], "test": []}
    )
    (taught,) = make_job(dataset, make_config(incomplete_labels=True)).dataset.splits["train"]
    assert not taught.stands(Standing.DOUBTED).any()


def test_networks_that_learned_nothing_give_way_to_the_threshold_also_in_a_stream():
    model = fitted(CALM, EVENTS, window=100, learning_rate=1e-9, supervision="points", label_kind="exact", epochs=3)
    assert {one.split("|")[0] for one in model.segments(LATER.values).channels} == {"channel3"}
    bridging = dataclasses.replace(model._model, decision=model._model.decision | {"bridge": 50})
    assert (
        model._model.decision["weight_rule"] > 0.5 and f1_score(LATER.point_labels, marked(model, LATER.values)) > 0.95
    )
    model._model, values = bridging, LATER.values.copy()
    values[(stop := runs(LATER.point_labels)[3, 1]) + 40 : stop + 60, 2] += 4  # The bridge joins this to a pulse.
    stream, found = model.stream(), model.segments(values)[["start", "end"]].to_numpy().tolist()
    events = [event for first in range(0, len(values), 37) for event in stream.update(values[first : first + 37])]
    assert [[one["start"], one["end"]] for one in events + stream.close() if one["event"] == "close"] == found
    assert len(found) == len(runs(LATER.point_labels))


def test_training_measures_a_copy_of_a_machine_as_predict_would_measure_it_if_it_were_new():
    job = make_job(simulated.dataset("baselines"), simulated.tiny_config("fast"))
    taught, own = job.loop._train.inputs, len(job.windows["train"]) + len(job.windows["valid"])
    copies = [one for one in taught.windows.series[taught.windows.owner[own] :] if one.name == "log0"]
    others = {name: norm for name, norm in job._scaler.known.items() if name != "log0"}
    new = job.learner.inputs(job.learner.windows(copies), dataclasses.replace(job._scaler, known=others))
    indices = np.arange(len(new.windows))
    np.testing.assert_array_equal(taught.batch(own + indices).extra.features, new.batch(indices).extra.features)
    assert (taught.folds[own : own + 25] == taught.folds[:25]).all()


def test_a_bridge_joins_near_segments_of_one_series():
    bounds, limits = np.array([[0, 5], [8, 10], [20, 29], [30, 33], [36, 40]]), np.array([[0, 30]] * 3 + [[30, 60]] * 2)
    assert Segments(bounds, limits, (6, 10)).bridged(3).bounds.tolist() == [[0, 10], [20, 29], [30, 40]]

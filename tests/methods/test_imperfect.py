"""Incomplete, reviewed and exact labels."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import simulated
from scipy.special import expit, logit
from sklearn.metrics import f1_score, log_loss

from wetas_jax.data.instances import Instances
from wetas_jax.data.series import Series, Standing, covered, runs
from wetas_jax.data.source import Source
from wetas_jax.evaluation import reliability
from wetas_jax.evaluation.thresholds import product_threshold
from wetas_jax.methods.former.ensemble import spans, unlisted
from wetas_jax.methods.former.ensemble.decoding import Segments
from wetas_jax.methods.fast.points import point_targets
from wetas_jax.methods.former.ensemble.tuning import Judge, Tuner
from wetas_jax.runs import run
from wetas_jax.study.imperfect import partly_listed


def segments(bounds, peaks, length):
    return Segments(np.array([length]), np.zeros(len(bounds), np.int64), np.asarray(bounds), np.asarray(peaks, float))


def labelled(labels):
    return Series("a", np.zeros((len(labels), 1)), labels)


def test_unlisted_anomalies_are_found_and_counted(tmp_path, caplog):
    table = simulated.frame()
    events = runs(table.alarm.to_numpy())
    hidden = events[(np.arange(len(events)) % 5 < 3) & (events[:, 0] < 14_000)]
    table.loc[covered(hidden, len(table)), "alarm"] = 0
    table.to_csv(tmp_path / "log.csv", index=False)
    source = Source(data=str(tmp_path / "log.csv"), label_column="alarm", window="100")
    metrics = run.run(source, simulated.tiny_config("fast", epochs=6, incomplete_labels=True), tmp_path / "run")
    assert (
        metrics["test"]["f1"] > 0.85
        and metrics["reliable"]
        and metrics["unlisted_share"] == pytest.approx(0.6, abs=0.15)
    )
    found = pd.read_csv(tmp_path / "run" / "unlisted.csv")
    assert found.confidence.is_monotonic_decreasing
    assert sorted(found.start[: len(hidden)] // 100) == sorted(hidden[:, 0] // 100)
    assert "pass --incomplete_labels" not in caplog.text


@pytest.mark.parametrize("share", [0.4, 1])
def test_without_the_flag_missing_labels_get_a_warning(share, caplog):
    simulated.train(partly_listed(simulated.dataset(), share, 0), simulated.tiny_config("fast", epochs=6))
    assert ("pass --incomplete_labels" in caplog.text) == (share < 1)


@pytest.mark.parametrize("rate", [0.3, 0.6, 1])
def test_the_listing_rate_is_recovered_among_false_alarms(rate):
    rng = np.random.default_rng(0)
    true, bounds = rng.random(600) < 0.6, 200 * np.arange(600)[:, None] + np.array([20, 40])
    listed = true & (rng.random(600) < rate)
    found = segments(bounds, rng.normal(np.where(true, 5, 1)), 120_000)
    result = unlisted.estimate(found, Instances([labelled(covered(bounds[listed], 120_000))], 100))
    assert result.share == pytest.approx(1 - listed.sum() / true.sum(), abs=0.07) and (result.evidence > 0.99) == (
        rate < 1
    )
    assert np.mean((result.chances > 0.5) == (true & ~listed)) > 0.93


def test_labels_that_say_nothing_are_unreliable_under_the_flag_too():
    rng = np.random.default_rng(0)
    valid = Instances([labelled((rng.random(300) < 0.1).repeat(10))], 10, incomplete=True)
    random, wider = rng.random(300) < 0.3, valid.labels | (rng.random(300) < 0.25)
    assert "of the listed" in reliability.doubt(valid, [random.repeat(10)], random)
    assert reliability.doubt(valid, [wider.repeat(10)], wider) is None


def test_exact_labels_teach_ends_that_the_signal_does_not_show():
    """Each label begins 6 points before its pulse."""
    dataset = simulated.dataset()

    def early(one):
        return dataclasses.replace(one, point_labels=covered(runs(one.point_labels) - np.array([6, 0]), len(one)))

    dataset = dataclasses.replace(
        dataset, splits={name: list(map(early, part)) for name, part in dataset.splits.items()}
    )
    model, _ = simulated.train(dataset, simulated.tiny_config("fast", epochs=6, supervision="points"))
    assert simulated.point_f1(model, dataset.splits["test"]) > 0.96  # The pulses alone would score 0.89.


def test_a_few_spans_choose_the_member_and_move_the_ends():
    bounds = 300 * np.arange(200)[:, None] + np.array([130, 160])
    series = labelled(covered(bounds, 60_000)).with_standing(covered(bounds[::15], 60_000), Standing.ANOMALY)
    instances, shapes = Instances([series], 100), ([-20, 25], [6, 3])
    points = np.stack([np.where(covered(bounds + np.array(one), 60_000), 5, -5) for one in shapes]).astype(np.float32)
    tuner = Tuner(
        ["wide", "late"], points.reshape(2, -1, 100).swapaxes(0, 1), instances, point_targets(instances, "windows")
    )
    start = {"level": 0, "threshold": 0, "trim_start": 0, "trim_end": 0, "smoothing": 1, "bridging": 1}
    members, decision = tuner.tune(["wide"], start, trim=True, fixed_level=False)
    assert members == ("late",) and [decision["trim_start"], decision["trim_end"]] == pytest.approx([-6, 3], abs=1.5)


@pytest.mark.parametrize("seed", range(4))
def test_with_every_point_labelled_the_estimate_is_the_f1(seed):
    rng = np.random.default_rng(seed)
    truth, marked = (rng.random((2, 140)) < 0.2).repeat(7, axis=1)
    instances = Instances([labelled(truth)], 30)
    found = segments(runs(marked), np.ones(len(runs(marked))), len(truth)).moved(-5, 1)
    assert Judge(instances, point_targets(instances, "points")).f1(found) == pytest.approx(
        f1_score(truth, found.marked()[0])
    )


def test_the_formulas_against_plain_ones():
    rng = np.random.default_rng(0)
    logits, targets = rng.normal(size=(1, 1, 7)).astype(np.float32), rng.integers(-1, 2, (1, 20)).astype(np.int8)
    said, p = targets[0] >= 0, expit(logits[0, 0]).repeat(3)[:20]
    weights = np.where(targets[0] == 1, spans._ANOMALOUS_WEIGHT, 1)[said]
    expected = log_loss(targets[0, said], p[said], sample_weight=weights, normalize=False) / said.sum()
    assert spans.point_loss(logits, targets, 3).item() == pytest.approx(expected, rel=1e-5)
    for trust, rate in ((-30.0, 0.7), (0.0, 0.85), (30.0, 1)):
        np.testing.assert_allclose(spans.listed_logit(logits, trust), logit(rate * expit(logits)), rtol=1e-4)
    scores, labels = rng.normal(size=40), rng.random(40) < 0.4
    best = max(scores, key=lambda cut: labels[scores >= cut].mean() * (scores[labels] >= cut).mean())
    assert ((scores >= product_threshold(scores, labels)) == (scores >= best)).all()

"""Incomplete, reviewed and exact labels."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import simulated
from scipy.special import expit, logit
from sklearn.metrics import f1_score, log_loss

from wetas_jax.data.series import Series, Standing, covered, runs
from wetas_jax.data.source import Source
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast import conclusion, losses
from wetas_jax.methods.fast.decoding import Segments
from wetas_jax.runs import run
from wetas_jax.study.conditions import partly_listed


def segments(bounds, length, window):
    return Segments(np.asarray(bounds), np.tile([0, length], (len(bounds), 1)), (length // window, window))


def labelled(labels):
    return Series("a", np.zeros((len(labels), 1)), labels)


def test_unlisted_anomalies_are_found_and_counted(tmp_path, caplog):
    table = simulated.frame()
    events = runs(table.alarm.to_numpy())
    hidden = events[(np.arange(len(events)) % 5 < 3) & (events[:, 0] < 14_000)]
    table.loc[covered(hidden, len(table)), "alarm"] = 0
    table.to_csv(tmp_path / "log.csv", index=False)
    source = Source(data=str(tmp_path / "log.csv"), label_column="alarm", window="100")
    metrics = run.run(source, simulated.tiny_config("fast", incomplete_labels=True), tmp_path / "run")
    assert (
        metrics["test"]["f1"] > 0.85
        and metrics["reliable"]
        and metrics["unlisted_share"] == pytest.approx(0.6, abs=0.15)
    )
    found = pd.read_csv(tmp_path / "run" / "unlisted.csv")
    assert found.confidence.is_monotonic_decreasing and found.confidence[: len(hidden)].min() > 0.7
    assert sorted(found.start[: len(hidden)] // 100) == sorted(hidden[:, 0] // 100)
    assert "pass --incomplete_labels" not in caplog.text


@pytest.mark.parametrize("share", [0.4, 1])
def test_without_the_flag_missing_labels_get_a_warning(share, caplog):
    simulated.train(partly_listed(simulated.dataset(), share, 0), simulated.tiny_config("fast"))
    assert ("pass --incomplete_labels" in caplog.text) == (share < 1)


def test_exact_labels_teach_ends_that_the_signal_does_not_show():
    """Each label begins 6 points before its pulse."""
    dataset = simulated.dataset()

    def early(one):
        return dataclasses.replace(one, point_labels=covered(runs(one.point_labels) - np.array([6, 0]), len(one)))

    dataset = dataclasses.replace(
        dataset, splits={name: list(map(early, part)) for name, part in dataset.splits.items()}
    )
    model, _ = simulated.train(dataset, simulated.tiny_config("fast", supervision="points"))
    assert simulated.point_f1(model, dataset.splits["test"]) > 0.96  # The pulses alone would score 0.89.


@pytest.mark.parametrize("rate", [0.3, 0.6, 1])
def test_the_listing_rate_is_recovered_among_false_alarms(rate):
    rng = np.random.default_rng(0)
    true, bounds = rng.random(600) < 0.6, 200 * np.arange(600)[:, None] + np.array([20, 40])
    listed, peaks = true & (rng.random(600) < rate), np.full(1200, -5.0)
    peaks[::2] = rng.normal(np.where(true, 5, 1))
    windows = Windows([labelled(covered(bounds[listed], 120_000))], 100)
    result = conclusion.estimate_unlisted(segments(bounds, 120_000, 100), peaks, windows)
    assert result.share == pytest.approx(1 - listed.sum() / true.sum(), abs=0.07) and result.clearly == (rate < 1)


def test_a_few_spans_move_the_ends():
    bounds = 300 * np.arange(200)[:, None] + np.array([130, 160])
    series = labelled(covered(bounds, 60_000)).with_standing(covered(bounds[::15], 60_000), Standing.ANOMALY)
    windows, late = Windows([series], 100), segments(bounds + np.array([6, 3]), 60_000, 100)
    exact = conclusion._exact_evidence(windows, "windows")
    assert conclusion.shifts(late, windows, exact) == pytest.approx((-6, 3), abs=1.5)
    assert conclusion.shifts(late, windows, None) == (0, 0)


@pytest.mark.parametrize("seed", range(4))
def test_with_every_point_labelled_the_evidence_is_in_proportion_to_the_f1(seed):
    truth, marked = (np.random.default_rng(seed).random((2, 150)) < 0.2).repeat(7, axis=1)
    exact = conclusion._exact_evidence(Windows([labelled(truth)], 30), "points")
    found = segments(runs(marked), len(truth), 30).moved(-9, 1)
    best = exact(segments(runs(truth), len(truth), 30))
    assert exact(found) / best == pytest.approx(f1_score(truth, found.marks().ravel()))


def test_the_formulas_against_plain_ones():
    rng = np.random.default_rng(0)
    logits, targets = rng.normal(size=7).astype(np.float32), rng.integers(-1, 2, (7, 3))
    shares, said = np.stack([(targets == label).mean(1) for label in (0, 1)], axis=1), targets >= 0
    expected = log_loss(targets[said], expit(logits).repeat(3)[said.ravel()])
    assert losses.point_loss(logits, shares).item() == pytest.approx(expected, rel=1e-5)
    for share in (0.0, 0.3):
        np.testing.assert_allclose(losses.listed_logit(logits, share), logit((1 - share) * expit(logits)), rtol=1e-4)

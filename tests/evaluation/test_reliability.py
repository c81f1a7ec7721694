"""When a run may call itself reliable."""

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score

from wetas_jax.data.series import Series
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation import reliability
from wetas_jax.evaluation.metrics import evaluate, floor
from wetas_jax.evaluation.thresholds import logistic_fit, rank_chance

TRUTH = np.arange(60) % 4 == 1


def labelled(labels, name="a"):
    return Series(name, np.zeros((len(labels), 1)), labels)


def judged(*flags, truth=TRUTH):
    """A split with a series for each of the `flags`, which say what the model makes of its windows."""
    windows = Windows([labelled(truth.repeat(10), f"log{index}") for index in range(len(flags))], 10)
    marked = [one.repeat(10) for one in flags]
    return windows, [np.where(one, 3.0, -3.0) for one in marked], marked, np.concatenate(flags)


@pytest.mark.parametrize("seed", range(20))
def test_a_window_f1_at_or_below_its_floor_is_unreliable_in_either_split(seed):
    flags = TRUTH ^ (np.random.default_rng(seed).random(60) < 0.3 + seed / 40)
    beats = f1_score(TRUTH, flags) > f1_score(TRUTH, np.ones(60, bool))
    assert (reliability.verdict(judged(TRUTH), judged(flags)) is None) == beats
    assert beats or "validation window F1" in reliability.verdict(judged(flags), judged(TRUTH))


def test_constant_scores_and_a_series_marked_whole_are_unreliable():
    silent, flooded = judged(np.zeros(60, bool)), judged(*[TRUTH] * 19, np.ones(60, bool))
    for bad, reason in ((silent, "every point gets the same score"), (flooded, "log19 is marked from end to end")):
        assert f"validation split, {reason}" in reliability.verdict(bad, None)
        assert f"test split, {reason}" in reliability.verdict(judged(TRUTH), bad)


def test_a_test_split_with_one_class_raises_no_doubt():
    calm, faulty = np.zeros(60, bool), np.ones(60, bool)
    for truth, flags in ((calm, np.arange(60) == 3), (faulty, np.arange(60) > 0)):
        assert reliability.verdict(judged(TRUTH), judged(flags, truth=truth)) is None


def test_labels_that_say_nothing_are_unreliable_under_the_flag_too():
    rng = np.random.default_rng(0)
    valid = Windows([labelled((rng.random(300) < 0.1).repeat(10))], 10, incomplete=True)
    random, wider = rng.random(300) < 0.3, valid.labels | (rng.random(300) < 0.25)
    assert "of the listed" in reliability.doubt(valid, [random.repeat(10)], random)
    assert reliability.doubt(valid, [wider.repeat(10)], wider) is None


def test_the_statistics_against_other_libraries():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=60).round(1)
    labels, weights = scores + rng.normal(size=60) > 0.5, rng.uniform(0.5, 2, 60)
    oracle = LogisticRegression(C=2, tol=1e-9).fit(scores[:, None], labels, weights)
    assert_allclose(logistic_fit(scores, labels, weights), [oracle.coef_.item(), oracle.intercept_.item()], atol=1e-4)
    pairs = labels.sum() * (~labels).sum()
    assert rank_chance(scores[labels], scores[~labels]) == pytest.approx(
        stats.mannwhitneyu(scores[labels], scores[~labels]).statistic / pairs
    )
    exact = stats.fisher_exact(pd.crosstab(scores > 0, labels), alternative="greater").pvalue
    assert reliability._luck(scores > 0, labels) == pytest.approx(exact)


def test_the_floor_is_what_marking_everything_scores():
    windows = Windows([one := simulated.series("pulses", 20)], 100)
    everything = evaluate(windows, [np.zeros(len(one))], [np.ones(len(one), bool)], np.ones(20, bool))
    assert floor(windows) == pytest.approx({f"{k}_floor": v for k, v in everything.items() if "oracle" not in k})

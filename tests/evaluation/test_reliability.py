"""When a run may call itself reliable."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score

from wetas_jax.data.series import Series, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation import reliability
from wetas_jax.evaluation.alerts import Truth
from wetas_jax.evaluation.metrics import evaluate, floor
from wetas_jax.evaluation.thresholds import logistic_fit, rank_chance
from wetas_jax.runs import judging
from wetas_jax.runs.opening import open_model
from wetas_jax.training.model import Prediction

TRUTH = np.arange(60) % 4 == 1


def verdict(valid, test=None, *, truth=TRUTH, incomplete=False):
    """The doubt about a model that marks the windows `valid` when they are held out, and later those of `test`."""
    model = open_model(Path(__file__).parents[1] / "saved_runs" / "v4" / "fast")
    windows = Windows([Series("a", np.zeros((10 * len(truth), 1)), truth.repeat(10))], 10, incomplete=incomplete)
    later = None if test is None else Truth([windows]).figures([test.repeat(10)], 0)
    return judging.with_doubt(model, Prediction(windows, [], [valid.repeat(10)], valid), later).doubt


@pytest.mark.parametrize("seed", range(20))
def test_a_model_that_barely_beats_marking_everything_is_unreliable_in_either_split(seed):
    flags = TRUTH ^ (np.random.default_rng(seed).random(60) < seed / 30)
    f1, everything = f1_score(TRUTH, flags), f1_score(TRUTH, np.ones(60, bool))
    if f1 <= everything + 0.05:
        assert "test split" in verdict(TRUTH, flags) and "training data" in verdict(flags, TRUTH)
    elif f1 >= everything + 0.15:
        assert verdict(TRUTH, flags) is None and verdict(flags, TRUTH) is None


def test_flagging_the_right_windows_is_not_enough():
    windows = Windows([Series("a", np.zeros((6000, 1)), incidents=runs(TRUTH.repeat(100)))], 100)
    for width, is_useful in ((1, False), (50, True)):
        marked = TRUTH.repeat(100) & (np.arange(6000) % 100 < width)
        assert (reliability.shortfall(Truth([windows]).figures([marked], 0)) is None) == is_useful


def test_few_windows_or_one_incident_prove_nothing():
    few, one, two = np.arange(4) < 2, np.arange(60) == 7, np.arange(60) % 30 == 7
    assert "luck" in verdict(few, truth=few) and "one incident" in verdict(one, truth=one)
    assert verdict(two, truth=two) is None


def test_labels_that_say_nothing_are_unreliable_under_the_flag_too():
    rng = np.random.default_rng(0)
    listed = rng.random(300) < 0.1
    assert verdict(rng.random(300) < 0.3, truth=listed, incomplete=True)
    assert verdict(listed | (rng.random(300) < 0.25), truth=listed, incomplete=True) is None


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

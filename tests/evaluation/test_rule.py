"""The best single threshold, against pandas and a search through every rule."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import f1_score

from wetas_jax.data.series import Series, covered
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation import rule


def statistic(values, width, is_deviation):
    rolling = pd.Series(values, dtype=float).rolling(width, center=True, min_periods=1)
    return (rolling.std(ddof=0) if is_deviation else rolling.mean()).to_numpy()


def case(seed):
    rng, entries = np.random.default_rng(seed), np.array([[20, 45], [130, 150]])
    values, listed = rng.normal(size=(2, 200, 2)), covered(entries, 200)
    values[:, listed, seed % 2] = values[:, listed, seed % 2] * (1, 3, 0.2)[seed % 3] + (-1.5, 0, 0)[seed % 3]
    return [
        Series(name, (50 + one).astype(np.float32), incidents=entries) for name, one in zip("ab", values, strict=True)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_no_other_rule_fits_the_list_better(seed):
    series = case(seed)
    truth = np.concatenate([covered(one.incidents, 200) for one in series])
    (best,) = rule.fit(Windows(series, 12), by_points=False)
    highest = 0
    for channel, width, is_deviation in np.ndindex(2, 3, 2):
        values = np.concatenate([statistic(one.values[:, channel], 2 * width + 1, is_deviation) for one in series])
        for marked in (values[:, None] > values, values[:, None] < values):
            highest = max(highest, (2 * (marked & truth[:, None]).sum(0) / (marked.sum(0) + truth.sum())).max())
    found = np.concatenate([best.logits(one.values) > 0 for one in series])
    assert f1_score(truth, found) == pytest.approx(highest) and best.channel == seed % 2

    beyond = statistic(series[0].values[:, best.channel], best.width, best.is_deviation) > best.threshold
    assert (found[:200] == (beyond if "above" in best.described("xy") else ~beyond)).all()


def test_the_rule_of_a_fold_never_sees_that_fold():
    """Only the first fold's entries show in the first channel, and they outnumber the other."""
    values, entries = np.zeros((300, 2), np.float32), np.array([[10, 40], [60, 90], [210, 230]])
    values[covered(entries[:2], 300), 0], values[210:230, 1] = 5, -5
    windows = Windows([Series("a", values, incidents=entries)], 10)
    rules = rule.fit(windows, by_points=False, folds=np.arange(30) // 10)
    assert [one.channel for one in rules] == [1, 0, 0]


def test_the_words_give_the_threshold_finely_enough():
    values = np.full((200, 1), 1013.2, np.float32)
    values[50:70] = 1013.1
    (best,) = rule.fit(Windows([Series("a", values, incidents=np.array([[50, 70]]))], 20), by_points=False)
    subject, threshold = best.described(["pressure"]).split(" is below ")
    assert subject == "pressure" and float(threshold) == pytest.approx(1013.15, abs=1e-3)

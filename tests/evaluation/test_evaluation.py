import numpy as np
import pytest
from sklearn import metrics

from wetas_jax.data.series import Series
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.metrics import evaluate, event_f1
from wetas_jax.evaluation.thresholds import best_threshold


@pytest.mark.parametrize("seed", range(5))
def test_threshold_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    scores, labels = rng.integers(0, 8, 40).astype(np.float32), rng.random(40) < 0.3
    threshold, f1 = best_threshold(scores, labels)
    assert f1 == pytest.approx(metrics.f1_score(labels, scores >= threshold))
    assert f1 == pytest.approx(max(metrics.f1_score(labels, scores >= t) for t in range(8)))


def test_counts_are_pooled_without_padding():
    rng = np.random.default_rng(0)
    series = [Series(str(n), np.zeros((n, 1)), rng.random(n) < 0.2) for n in (13, 57)]
    windows = Windows(series, 10, pad_left=True)
    padded = np.ones((len(windows), 10), bool)
    padded[:, ::3] = False
    marked = windows.per_series(padded)
    result = evaluate(windows, [m * 1.0 for m in marked], marked, np.ones(len(windows), bool))
    truth, flat = np.concatenate([one.point_labels for one in series]), np.concatenate(marked)
    assert flat[:3].tolist() == [True, True, False]
    assert result["f1"] == pytest.approx(metrics.f1_score(truth, flat))
    assert result["iou"] == pytest.approx(metrics.jaccard_score(truth, flat))
    assert result["precision"] == pytest.approx(metrics.precision_score(truth, flat))


@pytest.mark.parametrize("seed", range(3))
def test_the_figures_over_all_thresholds_with_tied_scores(seed):
    rng = np.random.default_rng(seed)
    truth = rng.random(60) < 0.3
    logits = rng.normal(size=60).round(1) + truth
    result = evaluate(Windows([Series("a", np.zeros((60, 1)), truth)], 10), [logits], [truth], np.ones(6, bool))
    assert result["f1_best_oracle"] == pytest.approx(max(metrics.f1_score(truth, logits >= t) for t in logits))
    assert result["iou_best_oracle"] == pytest.approx(max(metrics.jaccard_score(truth, logits >= t) for t in logits))
    assert result["auroc"] == pytest.approx(metrics.roc_auc_score(truth, logits))
    assert result["auprc"] == pytest.approx(metrics.average_precision_score(truth, logits))


def test_coarse_labels_support_instance_f1_only():
    windows = Windows([Series("a", np.zeros((50, 1)), incidents=np.array([[5, 28]]))], 10)
    result = evaluate(windows, [np.zeros(50)], [np.zeros(50, bool)], np.array([0, 1, 0, 0, 0], bool))
    assert {name: value for name, value in result.items() if value is not None} == {"instance_f1": 1}


def test_touching_an_event_does_not_find_it():
    truth = np.array([0, 1, 1, 1, 1, 0, 0, 1, 1, 1], bool)
    assert event_f1([np.array([0, 1, 1, 1, 0, 0, 0, 1, 0, 0], bool)], [truth]) == 0.5
    assert event_f1([np.ones(10, bool)], [truth]) == 0

import itertools

import jax
import numpy as np
import pytest
from dtw_oracles import enumerated
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from wetas_jax.data.series import runs
from wetas_jax.methods import make_config
from wetas_jax.methods.fast.alignment import aligned, best_spans
from wetas_jax.methods.fast.losses import span_alignment_loss
from wetas_jax.methods.paper.alignment import segmentation
from wetas_jax.methods.paper.losses import alignment_loss, random_negative_loss, zero_negative_loss
from wetas_jax.methods.paper.pseudo_labels import activation_map, pseudo_label
from wetas_jax.methods.paper.segments import gate

LOGITS = np.random.default_rng(0).normal(0, 2, (8, 9)).astype(np.float32)
LABELS = np.arange(8) % 2 == 0


def paper_cost(order, logits):
    scores = expit(logits.astype(float))
    return -(np.outer(order, np.log(scores)) + np.outer(1 - order, np.log(1 - scores)))


def test_pseudo_label():
    logits = np.array([[0, 0, 9, 0, 0, 4, 5.0], [3.0] * 7])
    assert_array_equal(pseudo_label(activation_map(logits), 3, 0.5), [[0, 1, 0, 1, 0], [0] * 5])


@pytest.mark.parametrize("function", [alignment_loss, zero_negative_loss])
def test_alignment_loss_is_equation_9_for_both_classes(function):
    config = make_config("paper", label_length=3, threshold=0.6, margin=0.4)
    losses = jax.jit(lambda logits: function(logits, LABELS, config))(LOGITS)
    for logits, label, loss in zip(LOGITS, LABELS, losses, strict=True):
        activation = (logits - logits.min()) / np.ptp(logits)
        order = np.array([0, *(activation.reshape(3, 3).max(1) >= 0.6), 0])
        orders = order * label, order * (not label and function is alignment_loss)
        positive, negative = (enumerated(paper_cost(one, logits), 0.1, "segment")[0] / 9 for one in orders)
        assert_allclose(loss, max(0, positive - negative + 0.4), atol=1e-5)


def test_segmentation_is_the_cheapest_path():
    order = np.array([0, 1, 0, 1, 0])
    for logits, marked in zip(LOGITS, segmentation(np.tile(order > 0, (8, 1)), LOGITS, "auto"), strict=True):
        assert_array_equal(marked, order @ enumerated(paper_cost(order, logits), 0, "segment")[1])


def test_span_loss_sums_over_every_segment():
    for logits, label, loss in zip(LOGITS, LABELS, span_alignment_loss(LOGITS, LABELS, 2.0, 1.0, "auto"), strict=True):
        sums = [logits[a:b].sum() for a, b in itertools.combinations(range(10), 2)]
        assert_allclose(loss, max(0, 2 - (1 if label else -1) * np.log(np.mean(np.exp(sums))) / 9), atol=1e-5)


def test_best_spans_against_every_marking():
    markings = [np.array(m, bool) for m in itertools.product((0, 1), repeat=9) if len(runs(np.array(m))) <= 2]
    for penalty in (0.1, 2.0, 50.0):
        for gains, found in zip(LOGITS, best_spans(LOGITS, penalty, 2, "auto"), strict=True):
            assert_array_equal(found, max(markings, key=lambda m: gains[m].sum() - penalty * len(runs(m))))


def test_segments_cross_window_boundaries_and_touch_the_ends():
    logits = np.full(95, -5, np.float32)
    logits[:4], logits[19:63], logits[92:], logits[40] = 5, 2, 5, -3
    (marked,) = aligned([logits], 20, 6.0, 4, "auto")
    assert runs(marked).tolist() == [[0, 4], [19, 63], [92, 95]]


def test_the_papers_windows_join_within_a_series_only():
    marked = np.tile(np.array([0, 1, 1, 0], bool), (4, 1))
    joined = gate(marked, np.array([True, True, True, False]), np.array([0, 0, 1, 1]))
    assert runs(joined.ravel()).tolist() == [[1, 7], [9, 11]]


def test_random_negative_labels_are_coin_flips():
    config, count = make_config("paper", label_length=2, margin=9), 400
    logits, keys = LOGITS[:1].repeat(count, 0), jax.random.split(jax.random.key(0), count)
    losses = jax.jit(random_negative_loss, static_argnums=3)(logits, np.zeros(count, bool), keys, config)
    orders = [np.array([0, *flips, 0]) for flips in itertools.product((0, 1), repeat=2)]
    costs = np.array([enumerated(paper_cost(order, LOGITS[0]), config.gamma, "segment")[0] / 9 for order in orders])
    drawn = np.isclose(np.asarray(losses)[:, None], costs[0] - costs + 9, atol=1e-4, rtol=0)
    assert drawn.any(1).all()
    assert_allclose(drawn.mean(0), 0.25, atol=0.07)

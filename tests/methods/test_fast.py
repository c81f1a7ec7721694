"""The fast preset, on simulated series and against plain formulas."""

import dataclasses
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import simulated
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit, logsumexp
from simulated import point_f1, train

from wetas_jax.data.loading import load
from wetas_jax.data.series import Series, covered, runs
from wetas_jax.data.source import Source
from wetas_jax.data.splits import folds
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast import chain, conclusion
from wetas_jax.methods.fast.decoding import decode
from wetas_jax.methods.fast.references import References
from wetas_jax.runs import judging
from wetas_jax.runs.run import make_job
from wetas_jax.stored.migration import migrate
from wetas_jax.training.checkpoints import Record

CONFIG = simulated.tiny_config("fast")


def judged(dataset):
    job = make_job(dataset, CONFIG)
    model = job.model(state := job.train())
    return judging.with_doubt(model, judging.held_out(job, state, model))


@pytest.mark.parametrize(
    ("kind", "least"),
    [
        ("spikes", 0.75),
        ("long shifts", 0.85),
        ("sign", 0.85),
        ("direction", 0.7),
        ("several", 0.85),
        ("one channel", 0.75),
        ("baselines", 0.85),
    ],
)
def test_the_simulated_suite(kind, least):
    dataset = simulated.dataset(kind)
    model = judged(dataset)
    assert point_f1(model, dataset.splits["test"]) >= least and model.doubt is None
    if kind == "baselines":
        assert model.config.scaling == "series"
        assert point_f1(model, [simulated.series(kind, 30, seed=9, name="never seen")]) >= least


def test_shuffled_labels_are_unreliable():
    dataset, rng = simulated.dataset(), np.random.default_rng(0)

    def shuffled(one):
        return dataclasses.replace(one, point_labels=rng.permutation(one.point_labels.reshape(-1, 100)).ravel())

    dataset = dataclasses.replace(
        dataset, splits={name: list(map(shuffled, part)) for name, part in dataset.splits.items()}
    )
    assert "marking everything" in judged(dataset).doubt


def test_the_alignment_loss_can_be_turned_on():
    model, state = train(dataset := simulated.dataset(), simulated.tiny_config("fast", alignment_weight=0.3))
    assert state.history[0]["alignment_loss"] > state.history[-1]["alignment_loss"] > 0
    assert point_f1(model, dataset.splits["test"]) > 0.8


def test_three_folders_give_what_one_folder_gives(tmp_path):
    for index in range(4):
        one = simulated.series("baselines", 50, index)
        table = pd.DataFrame(one.values, columns=list("abc")).assign(label=one.point_labels)
        for folder, part in {
            "whole": table,
            "cut/train": table[:2500],
            "cut/valid": table[2500:3500],
            "cut/test": table[3500:],
        }.items():
            (tmp_path / folder).mkdir(parents=True, exist_ok=True)
            part.to_parquet(tmp_path / folder / f"m{index}.parquet")
    whole, cut = (
        make_job(load(Source(data=str(tmp_path / name), label_column="label", window="100"), None), CONFIG)
        for name in ("whole", "cut")
    )
    for split in ("train", "valid"):
        ours, theirs = (job.feeds[split].inputs.batch(np.arange(0, 40, 3)).extra for job in (whole, cut))
        jax.tree.map(assert_array_equal, ours, theirs)


def test_namesakes_that_are_other_recordings_are_not_trusted():
    def kind(shift):
        parts = [[simulated.series("baselines", 10, (i + s) % 6, f"m{i}") for i in range(6)] for s in (0, shift)]
        return References.fit(*(Windows(part, 100) for part in parts), "auto").kind

    assert (kind(0), kind(3)) == ("series", "part")


@pytest.mark.parametrize("seed", range(5))
def test_each_replica_trains_on_both_classes(seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.arange(count := rng.integers(5, 60)) < rng.integers(2, count - 2))
    found = folds.deal(Windows([Series("a", np.zeros((count * 3, 1)), labels.repeat(3))], 3), by_series=False)
    assert all(len(set(labels[found != fold])) == 2 for fold in range(folds.FOLDS))


def test_an_entry_stays_in_one_fold_and_a_single_one_is_in_all():
    def dealt(*incidents):
        return folds.deal(
            Windows([Series("a", np.zeros((300, 1)), incidents=np.array(incidents))], 10), by_series=False
        )

    assert dealt([45, 75])[4:8].tolist() == [folds.EVERY_FOLD] * 4
    two = dealt([45, 70], [70, 95])
    assert len(set(two[4:7])) == len(set(two[7:10])) == 1 and two[4] != two[7] and two.max() < folds.FOLDS


def test_a_window_is_scored_by_the_replica_that_never_trained_on_it():
    job = make_job(simulated.dataset(), CONFIG)
    learner, params = job.learner, (state := job.loop.initial_state()).params
    batch = jax.tree.map(lambda array: array[0, 1:2], job.loop._batch(state, np.arange(4), 0))
    taught, scoring = jax.jit(
        lambda params: (
            jax.grad(lambda params: learner.losses(job.steps.network(params), batch)[0].sum())(params),
            jax.grad(lambda params: learner.scores(job.steps.network(params), batch).points.sum())(params),
        )
    )(params)
    own = np.arange(folds.FOLDS) == batch.extra.fold.item()
    for name in params:
        assert_array_equal(np.any(taught[name].reshape(len(own), -1), axis=1), ~own, name)
        assert_array_equal(np.any(scoring[name].reshape(len(own), -1), axis=1), own, name)


@pytest.mark.parametrize("seed", range(4))
def test_the_chain_sums_over_every_layout_of_segments(seed):
    evidence = np.random.default_rng(seed).normal(2 * seed - 2, 4, 8).astype(np.float32)
    cost = np.array(8 - 2 * seed, np.float32)
    layouts = np.array(list(itertools.product([False, True], repeat=len(evidence))))
    weights = layouts @ evidence.astype(np.float64) - cost * np.array([len(runs(one)) for one in layouts])
    assert chain.window_logit(evidence, cost) == pytest.approx(logsumexp(weights[1:]), abs=1e-4)
    expected = [logsumexp(weights[inside]) - logsumexp(weights[~inside]) for inside in layouts.T]
    assert_allclose(chain.step_logits(evidence, cost), expected, atol=1e-4)


def test_a_state_from_before_the_chain_learned_its_cost_keeps_every_moment(tmp_path):
    job = make_job(simulated.dataset(), CONFIG)
    state, rng = job.loop.initial_state(), np.random.default_rng(0)
    moments = {name: rng.random(one.shape, np.float32) * (name != "chain/cost") for name, one in state.params.items()}

    def saved(names):
        params, flat = (
            {name: state.params[name] for name in names},
            ravel_pytree({name: moments[name] for name in names}),
        )
        optimizer = jax.tree.map(lambda one: np.asarray(flat[0]) if one.ndim else one, state.optimizer)
        return dataclasses.replace(state, params=params, best_params=params, optimizer=optimizer).to_record().arrays

    now = saved(state.params.keys())
    for arrays in (now, saved(state.params.keys() - {"chain/cost"})):
        jax.tree.map(assert_array_equal, migrate(Record({}, arrays), tmp_path).arrays, now)


def test_window_labels_reveal_where_the_true_ends_are():
    """The signs begin 12 points before each anomaly and stop 5 before its end."""
    rng, truth, logits = np.random.default_rng(0), np.zeros(150_000, bool), np.full(150_000, -5, np.float32)
    for start in np.arange(100, 149_000, 300) + rng.integers(50, size=497):
        truth[start : start + 40], logits[start - 12 : start + 35] = True, 5
    windows = Windows([Series("a", np.zeros((len(truth), 1)), truth)], 50)
    found = decode(logits.reshape(-1, 50), windows, 0, 4, "auto")
    assert_allclose(conclusion.shifts(found, windows, None), [12, -5], atol=1.5)


def test_a_confident_peak_is_cut_higher_than_a_faint_one():
    logits = np.full((2, 100), -6, np.float32)
    logits[0, 40:47], logits[1, 40:47] = [1, 1, 8, 8, 8, 1, 1], 1
    windows = Windows([Series("a", np.zeros((200, 1)))], 100)
    assert decode(logits, windows, logit(0.5), 4, "auto").bounds.tolist() == [[42, 45], [140, 147]]
    assert decode(logits, windows, logit(0.5), 4, "auto", sharp=1).bounds.tolist() == [[40, 47], [140, 147]]


def test_a_dip_is_filled_unless_it_is_long_or_longer_than_a_neighbour():
    found = np.array([[10, 40], [50, 80], [100, 130], [140, 145], [270, 295], [305, 330]])
    logits = np.where(covered(found, 400), 4, -6).astype(np.float32).reshape(4, 100)
    decoded = decode(logits, Windows([Series("a", np.zeros((400, 1)))], 100), 0, 8, "auto")
    assert decoded.bounds.tolist() == [[10, 80], [100, 130], [140, 145], [270, 330]]

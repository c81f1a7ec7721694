"""The fast preset, on simulated series and against plain formulas."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from simulated import point_f1, train
from sklearn.linear_model import LogisticRegression

from wetas_jax.data.instances import Instances
from wetas_jax.data.loading import load
from wetas_jax.data.series import Series
from wetas_jax.data.source import Source
from wetas_jax.evaluation import reliability
from wetas_jax.evaluation.metrics import evaluate, floor
from wetas_jax.evaluation.thresholds import logistic_fit, rank_chance
from wetas_jax.methods import make_config
from wetas_jax.methods.former.ensemble.bank import HALO, Bank
from wetas_jax.methods.former.ensemble.calibration import calibrate
from wetas_jax.methods.former.ensemble.decoding import Decoder
from wetas_jax.methods.former.ensemble.inputs import FOLDS, folds
from wetas_jax.methods.former.ensemble.norms import Norms
from wetas_jax.runs.run import make_job

CONFIG = make_config("fast", epochs=simulated.EPOCHS)


def doubt(model, dataset):
    instances, _, marked, flagged = model.predict(model.inputs(dataset.splits["valid"]))
    return reliability.doubt(instances, marked, flagged)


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
    model, _ = train(dataset, CONFIG)
    assert point_f1(model, dataset.splits["test"]) >= least and doubt(model, dataset) is None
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
    assert "flagging every instance" in doubt(train(dataset, CONFIG)[0], dataset)


def test_the_alignment_loss_can_be_turned_on():
    model, state = train(dataset := simulated.dataset(), simulated.tiny_config("fast", epochs=3, alignment_weight=0.3))
    assert state.history[0]["alignment_loss"] > state.history[-1]["alignment_loss"] > 0
    assert point_f1(model, dataset.splits["test"]) > 0.8


def test_the_flags_of_the_former_preset_still_train_it():
    dataset = simulated.dataset("baselines")
    model, _ = train(dataset, make_config("fast", inputs="auto", trim=False, epochs=60))
    assert (model.config.preset, model.config.stride, model.config.scaling) == ("fast", 1, "series")
    assert point_f1(model, [simulated.series("baselines", 30, seed=9, name="never seen")]) >= 0.85
    assert make_config(like=["inputs", "stride"]) == make_config(inputs="auto") != make_config()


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
        ours, theirs = (job.feeds[split].inputs.batch(np.arange(0, 40, 3)).extra.views for job in (whole, cut))
        assert all(np.array_equal(view, theirs[name]) for name, view in ours.items())


def test_namesakes_that_are_other_recordings_are_not_trusted():
    def kind(shift):
        parts = [[simulated.series("baselines", 10, (i + s) % 6, f"m{i}") for i in range(6)] for s in (0, shift)]
        return Norms.fit(*(Instances(part, 100) for part in parts), "auto").kind

    assert (kind(0), kind(3)) == ("series", "part")


def test_the_bank_tells_octaves_apart_and_spreads_no_event():
    bank = Bank.for_window(640)
    time = np.arange(640 + 2 * bank.margin)
    waves = np.stack([np.sin(2 * np.pi * time / period + 1) for period in (2.2, 6, 12, 24, 48)], axis=1).astype(
        np.float32
    )
    assert bank.describe(waves).amplitudes[30, : bank.bands].argmax(0).tolist() == [0, 1, 2, 3, 4]
    pulse = ((time - bank.margin) // 10 == 20).astype(np.float32)[:, None]
    assert_array_equal(np.flatnonzero(bank.describe(pulse).levels.any((1, 2))), [20 + HALO])


@pytest.mark.parametrize("seed", range(5))
def test_each_replica_trains_on_both_classes(seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.arange(count := rng.integers(5, 60)) < rng.integers(2, count - 2))
    found = folds(Instances([Series("a", np.zeros((count * 3, 1)), labels.repeat(3))], 3), by_series=False)
    assert all(len(set(labels[found != fold])) == 2 for fold in range(FOLDS))


def test_instance_labels_reveal_where_the_true_ends_are():
    """The signs begin 12 points before each anomaly and stop 5 before its end."""
    rng, truth, logits = np.random.default_rng(0), np.zeros(150_000, bool), np.full(150_000, -5, np.float32)
    for start in np.arange(100, 149_000, 300) + rng.integers(50, size=497):
        truth[start : start + 40], logits[start - 12 : start + 35] = True, 5
    instances = Instances([Series("a", np.zeros((len(truth), 1)), truth)], 50)
    decision = calibrate([logits], instances, 2000, Decoder(50, 1, 4, "auto"), 0.5, True)
    assert_allclose([decision["trim_start"], decision["trim_end"]], [12, -5], atol=1.5)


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
    instances = Instances([one := simulated.series("pulses", 20)], 100)
    everything = evaluate(instances, [np.zeros(len(one))], [np.ones(len(one), bool)], np.ones(20, bool))
    assert floor(instances) == pytest.approx({f"{k}_floor": v for k, v in everything.items() if "oracle" not in k})

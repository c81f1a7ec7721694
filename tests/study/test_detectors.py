"""The frame-level detectors and the video table, on simulated frame features."""

import dataclasses
import json
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import Dataset, Series, numbered_columns
from wetas_jax.data.source import Source
from wetas_jax.data.splits import splitting
from wetas_jax.methods import make_config
from wetas_jax.methods.baselines.detectors import (
    DETECTORS,
    DetectorConfig,
    Footage,
    clusters,
    ordinal,
    two_sample,
    unmasking,
)
from wetas_jax.study import conduct, detection, plans, tables
from wetas_jax.study.plans import Protocol
from wetas_jax.study.runs import Runs

WINDOW, EVENT = 40, slice(50, 60)


def clip(seed, frames=80):
    """Six of the seven channels rise during EVENT. The first is constant."""
    values, labels = np.random.default_rng(seed).normal(2, 1, (frames, 7)), np.zeros(frames, bool)
    labels[EVENT] = True
    values[labels] += [0, 4, -4, 4, -4, 4, -4]
    values[:, 0] = 7
    return Series(f"clip{seed}", values.astype(np.float32), labels)


def dataset():
    """The last test clip is too short for unmasking."""
    splits = {"train": [clip(0), clip(1)], "valid": [clip(2)], "test": [clip(3), clip(4, frames=5)]}
    return Dataset("simulated", numbered_columns(7), WINDOW, splits, simulated=True)


def footage(*clips, normal=None):
    return Footage(list(clips), normal, np.concatenate(clips))


@pytest.mark.parametrize(("channels", "removed", "penalty"), [(7, 2, 10), (45, 4, 0.1), (600, 50, 10)])
def test_unmasking_against_a_loop_over_scikit_learn(channels, removed, penalty):
    rng, examined = np.random.default_rng(channels), np.arange(20) >= 10
    samples = rng.normal(size=(2, 20, 3)) @ rng.normal(size=(3, channels)) + rng.normal(3, 0.3, (2, 20, channels))
    for frames, found in zip(samples, unmasking.accuracies(samples, penalty), strict=True):
        expected = []
        while len(expected) < 10 and frames.size:
            model = LogisticRegression(C=1 / (20 * penalty), tol=1e-9, solver="newton-cg").fit(frames, examined)
            expected.append(model.score(frames, examined))
            frames = frames[:, np.argsort(model.coef_[0])[removed // 2 : -removed // 2]]
        assert_allclose(found, expected)


def test_only_history_sampling_sees_an_anomaly_that_lasts():
    frames = np.random.default_rng(0).normal(size=(301, 4))
    frames[240:] += 3
    rng, calm, onset, later = np.random.default_rng(1), slice(10, 225), slice(240, 246), slice(265, None)
    (recent,) = unmasking.score(footage(frames), rng, penalty=0.1)
    (sampled,) = two_sample.score(footage(frames), rng, penalty=0.1, history_share=1.0)
    assert np.isnan(recent[:10]).all() and np.isfinite(recent[10:]).all()
    assert recent[onset].min() > recent[calm].max() and recent[later].mean() < recent[calm].max()
    assert sampled[later].min() > sampled[calm].max()
    assert_array_equal(two_sample.score(footage(frames), rng, penalty=0.1, history_share=0)[0], recent)


def test_unmasking_is_at_chance_on_a_frozen_picture_and_refuses_only_short_clips():
    frozen, short = unmasking.score(footage(np.full((20, 3), 0.1), np.ones((19, 3))), None, penalty=0.1)
    assert (frozen[10:] == 0.5).all() and np.isnan(short).all()
    with pytest.raises(InputError, match="at least 20 frames"):
        unmasking.score(footage(np.ones((19, 3))), None, penalty=0.1)


def test_a_small_cluster_of_normal_frames_counts_as_anomalous():
    rng, centres = np.random.default_rng(0), 10 * np.eye(3)
    normal = np.repeat(centres, [140, 140, 20], axis=0) + rng.normal(0, 0.3, (300, 3))
    (scores,) = clusters.score(footage(centres, normal=normal), rng, cluster_size=100, kernel="rbf")
    assert scores[0] < 0 and scores[1] < 0 and scores[2] > 0
    (scores,) = clusters.score(footage(centres, normal=normal), rng, cluster_size=1000, kernel="rbf")
    assert scores[2] < 0.01  # In one cluster with the others, these frames are kept.


def test_self_training_learns_the_two_ordinal_levels_without_labels():
    rng, anomalous = np.random.default_rng(0), np.arange(405) < 40
    frames = (rng.normal(size=(405, 6)) * np.where(anomalous, 5, 1)[:, None]).astype(np.float32)
    assert roc_auc_score(anomalous, ordinal.initial_scores(frames, rng)) > 0.98
    (scores,) = ordinal.score(footage(frames), rng, optimiser="adam")
    assert np.median(scores[anomalous]) == pytest.approx(1, abs=0.3) and abs(np.median(scores[~anomalous])) < 0.3


@pytest.mark.parametrize("method", DETECTORS)
def test_each_detector_finds_the_event_and_the_test_labels_have_no_say(method, monkeypatch):
    data, config = dataset(), DetectorConfig(method, 0)
    candidates, test = list(detection._candidates(data, config)), data.splits["test"]
    monkeypatch.setattr(detection, "_candidates", lambda *_: candidates)
    metrics = detection.detect(data, config)
    (scores,) = (one.scores for one in candidates if one.settings == metrics["chosen"])
    expected = roc_auc_score(
        np.concatenate([one.point_labels for one in test]), np.concatenate([*map(scores.get, test)])
    )
    assert metrics["test"]["auroc"] == pytest.approx(expected)
    assert expected > (0.8 if method in ("unmasking", "two_sample") else 0.95)  # These two also fire at its end.
    for one in test:
        np.logical_not(one.point_labels, out=one.point_labels)
    flipped = detection.detect(data, config)
    assert flipped["chosen"] == metrics["chosen"] and flipped["test"]["auroc"] == pytest.approx(1 - expected)


def test_a_clip_that_the_split_has_cut_is_scored_whole():
    whole, config = clip(0, frames=400), DetectorConfig("unmasking", 0)
    pieces = dataclasses.replace(dataset(), splits=splitting.split([whole], WINDOW, "window", splitting.SHARES))
    found = next(detection._candidates(pieces, config)).scores
    frames = whole.values[:, 1:] / np.linalg.norm(whole.values[:, 1:], axis=1, keepdims=True)
    (expected,) = unmasking.score(footage(frames), None, penalty=0.1)
    assert len(pieces.splits["test"]) > 1
    for one in pieces.splits["test"]:
        assert_allclose(found[one][10:], expected[one.first_row + 10 : one.first_row + len(one)])
        assert one.first_row == 0 or found[one][0] == pytest.approx(expected[one.first_row])


def test_the_rows_and_settings_are_the_papers():
    rows = plans.rows("video", Protocol(), None)
    assert {row.key for row in rows} == {*tables.published("subway").auroc.dropna().index, "fast"}
    study = conduct.Study("video", Protocol(), dataset(), None, rows, None)
    assert study.planned(plans.WETAS)[3] == make_config("paper", "subway", seed=3)
    assert study.planned(rows[-1])[0] == make_config("fast")


@pytest.fixture
def source(tmp_path):
    names = [f"{split}/{split}{seed}" for split in ("train", "valid", "test") for seed in range(2)]
    for seed, name in enumerate(names):
        (path := tmp_path / "simulated" / f"{name}.npy").parent.mkdir(parents=True, exist_ok=True)
        np.save(path, clip(seed).values)
    events = pd.DataFrame({"series": [name.partition("/")[2] for name in names], "start_frame": 50, "end_frame": 59})
    events.to_csv(tmp_path / "events.csv", index=False)
    events.drop(columns="end_frame").to_csv(tmp_path / "moments.csv", index=False)
    events[:4].to_csv(tmp_path / "early.csv", index=False)
    labels = str(tmp_path / "events.csv")
    return Source(data=str(tmp_path / "simulated"), labels=labels, label_kind="exact", window=str(WINDOW))


def test_the_table_resumes_and_survives_a_missing_library(source, tmp_path, monkeypatch):
    train, trained, shown = Runs.train, [], []

    def detectors_only(self, config):  # The other tables' tests cover the networks.
        if isinstance(config, DetectorConfig):
            trained.append(config.method)
            train(self, config)

    monkeypatch.setattr(Runs, "train", detectors_only)
    protocol = Protocol(seeds=1, rows=("unmasking", "clusters"))
    with mock.patch.dict(sys.modules, {"sklearn.svm": None}), pytest.raises(InputError, match=r"install '.\[video\]'"):
        conduct.conduct("video", source, protocol, tmp_path / "out", shown.append)
    conduct.conduct("video", source, protocol, tmp_path / "out", shown.append)
    assert trained == ["unmasking", "clusters", "clusters"] and "Paper's AUROC" not in shown[1]
    metrics = json.loads(next(tmp_path.glob("out/runs/clusters-seed0-*/metrics.json")).read_text())
    assert f"clusters | 1 of 1 | {metrics['test']['auroc']:.3f} | {metrics['valid']['auroc']:.3f} |" in shown[1]

    subway = dataclasses.replace(source, dataset="subway")
    conduct.conduct("video", subway, Protocol(seeds=1, train=False), tmp_path / "out", shown.append)
    assert "| Narrowed normality clusters | 0 of 1 | 0.951 |" in shown[2]


def test_labels_that_allow_no_auroc_are_refused_before_training(source, tmp_path):
    for changes, message in (
        ({"label_kind": None}, "pass --label_kind=exact"),
        ({"labels": str(tmp_path / "moments.csv")}, "each incident's end"),
        ({"labels": str(tmp_path / "early.csv")}, "anomalous frames in the test split"),
        ({"data": None}, "needs clips"),
    ):
        with pytest.raises(InputError, match=message):
            conduct.conduct("video", dataclasses.replace(source, **changes), Protocol(), tmp_path / "out", print)
    assert not (tmp_path / "out").exists()

"""The level at which the paper's DTW decodes, fitted to the labels of whole windows."""

import dataclasses
import json
import logging

import numpy as np
import pandas as pd
import pytest
import simulated
from sklearn.metrics import f1_score, precision_recall_curve

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import Series
from wetas_jax.data.source import Source
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods import make_config
from wetas_jax.methods.paper.learner import PaperLearner
from wetas_jax.methods.paper.level import fit_level
from wetas_jax.runs import run
from wetas_jax.runs.opening import open_model
from wetas_jax.training.learner import Scored, Scores

pytestmark = pytest.mark.usefixtures("unoptimised")
WINDOW = 200


def scored(seed, length, height, offset=0.0, count=240):
    """Simulated logits, of which every third window has a raised stretch. The windows know no point's label."""
    rng = np.random.default_rng(seed)
    truth = np.zeros((count, WINDOW), bool)
    for row in truth[::3]:
        row[(start := rng.integers(2, WINDOW - length - 2)) : start + length] = True
    logits = (rng.normal(size=truth.shape) + height * truth + offset).astype(np.float32)
    incidents = WINDOW * (np.arange(0, count, 3)[:, None] + [0, 1])
    windows = Windows([Series("log", logits.reshape(-1, 1), None, incidents=incidents)], WINDOW)
    return Scored(Scores(logits[:, None], np.where(truth.any(1), 1, -1)[:, None], None), windows), truth.ravel()


@pytest.mark.parametrize(("length", "height"), [(3, 5), (20, 3), (20, 8), (120, 2)])
@pytest.mark.parametrize("offset", [-40, 6])
def test_the_level_is_nearly_as_good_as_the_one_that_point_labels_give(length, height, offset):
    split, truth = scored(length, length, height, offset)
    logits = split.scores.points.ravel()
    precision, recall, _ = precision_recall_curve(truth, logits)
    best = (2 * precision * recall / (precision + recall + 1e-12)).max()
    assert f1_score(truth, logits > fit_level([split])) > best - 0.03
    assert f1_score(truth, logits > 0) < best - 0.3


def test_the_papers_level_stays_where_it_serves_or_nothing_does():
    assert fit_level([scored(0, 20, 6, offset=-3)[0]]) == 0
    split = scored(0, 20, 6)[0]
    for logits in (np.full_like(split.scores.points, 5), np.where(split.windows.labels[:, None, None], -9, 9)):
        points = np.broadcast_to(logits, split.scores.points.shape)
        assert fit_level([split._replace(scores=split.scores._replace(points=points))]) == 0


def test_padding_and_windows_of_unknown_label_have_no_say():
    split = scored(1, 20, 5, offset=7)[0]
    series = split.windows.series[0].cut(WINDOW // 2, len(split.windows.series[0]))
    windows, levels = Windows([series], WINDOW, pad_left=True), []
    windows.normal[1::6] = False
    for value in (-100, 100):
        points = split.scores.points.copy()
        points[0, :, : WINDOW // 2] = points[1::6] = value
        levels.append(fit_level([Scored(split.scores._replace(points=points), windows)]))
    assert levels[0] == levels[1] and 8 < levels[0] < 12


@pytest.mark.parametrize(("offset", "far"), [(-4, False), (8, True), (-30, True)])
def test_the_paper_preset_warns_only_where_its_decoding_is_far_from_the_fitted_one(offset, far):
    learner = PaperLearner(make_config("paper", label_length=4, threshold=0.2), 1, WINDOW, "cpu")
    (split, truth), papers = scored(2, 20, 8, offset, count=30), {"threshold": 0.0}
    split = split._replace(scores=split.scores._replace(extra=np.asarray(learner.segment(split.scores.points[:, 0]))))
    assert ("--fit_level" in (learner.advice(papers, split, split) or "")) == far
    assert learner.conclude(0.0, lambda _: split, {})[1] == papers

    learner = PaperLearner(dataclasses.replace(learner.config, fit_level=True), 1, WINDOW, "cpu")
    decision = learner.conclude(0.0, lambda _: split, {})[1]
    assert f1_score(truth, learner.decide(*split, decision)[0][0]) > 0.9
    assert learner.advice(decision, split, split) is None
    fewer, same, more = (learner.decide(*split, learner.lowered(decision, nats))[0][0] for nats in (-99, 0, 99))
    assert (same == learner.decide(*split, decision)[0][0]).all() and not fewer.any()
    assert more[same].all() and more.sum() > same.sum()


@pytest.mark.parametrize("nats", [-1, 0, 2])
def test_without_dtw_the_sensitivity_moves_the_points_threshold(nats):
    learner = PaperLearner(make_config("paper", segmentation="threshold", threshold=0.5), 1, WINDOW, "cpu")
    split, decision = scored(2, 20, 8, count=30)[0], learner.lowered({"threshold": 0.0}, nats)
    assert (learner.decide(*split, decision)[0][0] == (split.scores.points.ravel() >= -nats)).all()
    assert learner.cutoff(decision).logit == -nats


def test_the_papers_datasets_fit_the_level_unless_a_preset_is_named():
    for dataset in ("ghl", "emg", "smd", "subway"):
        papers = make_config("paper", dataset)
        assert not papers.fit_level and make_config(dataset=dataset, fit_level=False) == papers
        assert make_config(dataset=dataset) == dataclasses.replace(papers, fit_level=True)
    assert not make_config(dataset="smd", segmentation="threshold").fit_level
    for wrong in ({"preset": "fast"}, {"method": "deepmil"}, {"preset": "paper", "segmentation": "threshold"}):
        with pytest.raises(InputError, match="fit_level"):
            make_config(fit_level=True, **wrong)


def test_a_level_is_fitted_to_the_same_weights_but_not_in_a_finished_run(tmp_path, caplog):
    simulated.frame(60).to_csv(tmp_path / "log.csv", index=False)
    source, folder = Source(data=str(tmp_path / "log.csv"), label_column="alarm", window="100"), tmp_path / "run"
    papers = run.run(source, simulated.tiny_config("paper", epochs=2), folder)
    assert papers["level"] is None and "paper_decoding" not in papers

    with pytest.raises(InputError, match="fit_level was False, now True"):
        run.run(source, simulated.tiny_config("paper", epochs=2, fit_level=True), folder)
    (folder / "metrics.json").unlink()
    with caplog.at_level(logging.INFO, "wetas_jax"):
        fitted = run.run(source, simulated.tiny_config("paper", epochs=2, fit_level=True), folder, watch=pytest.fail)
    assert fitted["level"] and f"level {fitted['level']:.3g}" in caplog.text
    assert fitted["test"]["f1"] != papers["test"]["f1"] == fitted["paper_decoding"]["test"]["f1"]
    assert json.loads((folder / "config.json").read_text())["fit_level"] is True
    assert len(pd.read_csv(folder / "segments.csv")) and open_model(folder).decision["level"]

"""The experiments, on a simulated log with tiny networks."""

import contextlib
import dataclasses
import json
import sys
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from PIL import Image
from scipy import stats

from wetas_jax import Segmenter
from wetas_jax.base.errors import InputError
from wetas_jax.data.source import Source
from wetas_jax.evaluation.metrics import evaluate
from wetas_jax.methods import make_config
from wetas_jax.runs.run import make_job
from wetas_jax.study import diagnoses, figures, plans, tables
from wetas_jax.study.conduct import conduct
from wetas_jax.study.plans import Protocol
from wetas_jax.study.runs import Runs
from wetas_jax.training.learner import Scores

TINY = simulated.TINY["paper"] | {"epochs": 6, "context": 20, "context_stride": 10, "latent_size": 2}
BASELINES = ("donut++", "lstm_vae++", "lstm_ndt", "omni_anomaly++", "deepmil-4")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiments")
    simulated.frame().to_csv(folder / "simulated.csv", index=False)
    return folder


def experiment(folder, table, overrides=TINY, *, drawn=False, **protocol):
    source, shown = Source(data=str(folder / "simulated.csv"), label_column="alarm", window="100"), []
    with contextlib.nullcontext() if drawn else mock.patch.object(figures, "_finished", return_value=b""):
        conduct(table, source, Protocol(**{"seeds": 2} | protocol, overrides=overrides), folder, shown.append)
    assert shown == [(folder / f"{table}.md").read_text(encoding="utf-8")] and "(simulated)" in shown[0]
    return pd.read_csv(folder / f"{table}.csv", index_col="row"), shown[0]


def test_main_in_two_jobs(folder, monkeypatch):
    half, text = experiment(folder, "main", rows=BASELINES, job="1/2")
    assert (half.seeds == 1).all() and "1 of 2" in text
    table, text = experiment(folder, "main", rows=BASELINES, job="2/2", drawn=True)
    assert (table.seeds == 2).all() and (table.auroc_deviation > 0).all() and table.paper_f1.isna().all()
    assert (table.auroc > 0.85).drop("lstm_ndt").all() and table.f1.wetas > 0.6 and table.f1["deepmil-4"] > 0.6
    assert (table.f1_best_oracle >= table.f1).drop(["wetas", "lstm_vae++"]).all() and "F1-best (oracle)" in text
    seeds = pd.read_csv(folder / "main_seeds.csv").set_index(["row", "seed"]).f1
    assert table.p_f1["donut++"] == pytest.approx(stats.ttest_rel(seeds.wetas, seeds["donut++"]).pvalue, rel=1e-2)
    for name in ("learning_curves", "methods", "training"):
        assert Image.open(folder / f"{name}.png").width == 1100

    for history in map(pd.read_csv, folder.glob("runs/*/history.csv")):
        assert history.iloc[-1, 1] < history.iloc[0, 1]  # Each method's first loss.

    # A run that lost its last file resumes from its checkpoint, and the others are left alone.
    run, trained, train = next(folder.glob("runs/donut-seed0-*")), [], Runs.train
    metrics = json.loads((run / "metrics.json").read_text())
    (run / "metrics.json").unlink()
    monkeypatch.setattr(Runs, "train", lambda self, config: trained.append(config.method) or train(self, config))
    assert experiment(folder, "main", rows=BASELINES)[1] == text and trained == ["donut"]
    assert json.loads((run / "metrics.json").read_text()) == metrics
    x = simulated.series("pulses", 10, seed=3)
    assert Segmenter.load(run).predict(x.values[None])[0, x.point_labels].any()


def test_the_ablation_and_the_sweep_share_runs_with_main(folder):
    trained = {path.name.partition("-")[0] for path in folder.glob("runs/*")} | {"wetas"}
    assert len(experiment(folder, "main", rows=("wetas",))[0]) == len(trained)  # --rows drops no finished row.
    before = len(list(folder.glob("runs/*")))
    table, text = experiment(folder, "ablation", rows=("no_dtw",))
    assert len(list(folder.glob("runs/*"))) == before and "WETAS: late in training the hinge is active on" in text
    assert "the median logit of anomalous validation windows is" in text
    assert table.auroc.no_dtw == table.auroc.wetas and table.f1.no_dtw != table.f1.wetas

    flags = [f"--{name}={value}" for name, value in TINY.items()]
    data = [f"--data={folder / 'simulated.csv'}", "--label_column=alarm", "--window=100", f"--workdir={folder}"]
    command = [sys.executable, "-m", "wetas_jax.experiments", "sweep", "--search=one_at_a_time", "--notrain"]
    result = simulated.execute([*command, "--seeds=2", *data, *flags])
    assert result.returncode == 0 and "| 4 | 0.5 | 0.5 | 2 of 2 |" in result.stdout, result.stderr
    assert result.stdout.count("0 of 2") == 9 and (folder / "sensitivity.png").exists()


def test_a_run_that_fails_is_named_and_the_table_is_still_written(folder, monkeypatch):
    train = Runs.train
    monkeypatch.setattr(
        Runs, "train", lambda self, c: train(self, dataclasses.replace(c, segments=101) if c.method == "deepmil" else c)
    )
    with pytest.raises(InputError, match=r"2 run.* failed.*deepmil-16, seed 0: A window of 100"):
        experiment(folder, "main", rows=("deepmil-16",))
    seeds = pd.read_csv(folder / "main.csv", index_col="row").seeds
    assert seeds[["deepmil-16", "wetas"]].tolist() == [0, 2]


@pytest.mark.usefixtures("unoptimised")
def test_the_hinge_against_gradients_of_the_whole_split():
    job = make_job(simulated.dataset(windows=30), simulated.tiny_config("paper", hidden_size=8, margin=0.01))
    params, labels = job.loop.initial_state().params, job.windows["train"].labels
    batch = job.feeds["train"].inputs.batch(np.arange(len(labels)))

    def sums(params):
        losses = job.learner.losses(job.steps.network(params), batch)
        logits = job.learner.point_logits(job.steps.network(params), batch)
        return [loss.sum() for loss in losses], (losses[1] > 0, logits > 0)

    gradients, (active, positive) = jax.device_get(jax.jit(jax.jacrev(sums, has_aux=True))(params))
    classification, alignment = (np.sqrt(sum((leaf**2).sum() for leaf in one.values())) for one in gradients)
    found = diagnoses.hinge(job, params)
    assert found["gradient_share"] == pytest.approx(alignment / (alignment + classification), rel=1e-3)
    assert [found["active_anomalous"], found["active_normal"]] == [active[labels].mean(), active[~labels].mean()]
    assert found["positive_anomalous"] == pytest.approx(positive[labels].mean())
    assert found["positive_normal"] == pytest.approx(positive[~labels].mean())
    assert 0 < active.mean() < 1


def test_the_level_of_the_logits_is_found_again():
    """Logits that separate the points, but all lie far below 0."""
    job = make_job(simulated.dataset(windows=40), make_config("paper", **simulated.TINY["paper"]))
    inputs, scores = {split: SimpleNamespace(windows=job.windows[split]) for split in ("valid", "test")}, {}
    for split in inputs:
        truth = job.windows[split].series[0].point_labels.reshape(-1, 1, simulated.WINDOW)
        points = np.random.default_rng(0).uniform(-1, 1, truth.shape).astype(np.float32) + 6 * truth - 40
        scores[split] = Scores(points, truth.any(2) - 0.5, None, np.asarray(jax.jit(job.learner.segment)(points[:, 0])))
    model = job.model(dataclasses.replace(job.loop.initial_state(), best_threshold=0.0))
    found = diagnoses.level(SimpleNamespace(model=model, inputs=inputs, scores=scores))
    assert evaluate(*model.decide(scores["test"], job.windows["test"]))["f1"] < 0.3
    assert -41 < found["median_logit"] < -39 and 34 < found["shift"] < 40 and found["shifted_f1"] > 0.9


def test_the_rows_are_the_papers():
    protocol = Protocol()
    main, ablation = ([row.key for row in plans.rows(table, protocol, "smd")] for table in ("main", "ablation"))
    assert {*main, *ablation} == {*tables.published("smd").index, "zero_negative"} and len(ablation) == 8
    assert len({protocol.config(row, "smd") for row in plans.rows("ablation", protocol, "smd")}) == 8
    assert protocol.config(plans.WETAS, "ghl") == make_config("paper", dataset="ghl")
    assert len({protocol.config(row, "emg") for row in plans.rows("sweep", protocol, "emg")}) == 64
    assert len(plans.rows("sweep", Protocol(search="one_at_a_time"), "emg")) == 10
    small = Protocol(size="small", rows=("fast", "donut"), overrides={"epochs": 3, "margin": 1})
    donut, wetas, fast = (small.config(row, "emg") for row in plans.rows("main", small, "emg"))
    assert (donut.epochs, wetas.margin, wetas.hidden_size, fast) == (3, 1, 32, make_config("fast", epochs=3))
    for wrong in ({"job": "0/2"}, {"job": "2"}, {"seeds": 0}, {"rows": ("lstm",)}):
        with pytest.raises(InputError, match=r"job is|seeds is|no row"):
            plans.rows("main", Protocol(**wrong), "emg")


def test_the_sweep_chooses_on_validation_windows():
    rng, keys = np.random.default_rng(0), ["wetas", "l8", "l12"]
    runs = pd.DataFrame(rng.random((9, len(tables.METRICS))) / 10, columns=tables.METRICS)
    runs = runs.assign(row=np.repeat(keys, 3), seed=[0, 1, 2, 2, 1, 0, 0, 1, 2])
    runs.loc[runs.row == "l8", "valid_instance_f1"] += 0.5
    runs.loc[runs.row == "l12", ["f1", "valid_f1", "instance_f1"]] += 0.5
    lines, f1 = tables.summarise(runs, keys, "emg"), runs.f1.to_numpy().reshape(3, 3)
    assert_allclose(lines[["f1", "f1_deviation"]].T, [f1.mean(1), f1.std(1, ddof=1)])
    assert lines.p_f1.l8 == pytest.approx(stats.ttest_rel(f1[0], f1[1, ::-1]).pvalue)
    text = tables.document("sweep", "a|<b>", lines.assign(label_length=[4, 8, 12], threshold=0.3, margin=0.1), 3, [])
    assert "`--label_length=8 --threshold=0.3 --margin=0.1`" in text and "0.580 ± 0.068" in text and r"a\|\<b\>" in text

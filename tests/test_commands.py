"""From a CSV export and a list of incidents to segments and a report."""

import html.parser
import io
import json
import pkgutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated

from wetas_jax import Segmenter
from wetas_jax.base.errors import InputError
from wetas_jax.data.series import runs

HOSTILE = "=<script>alert(1)</script>$\\frac$"


def command(module, *flags):
    return simulated.execute([sys.executable, "-m", f"wetas_jax.{module}", *flags])


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_train_then_predict(tmp_path):
    table, run = simulated.frame().rename(columns={"temp °C": HOSTILE}), tmp_path / "run"
    table.drop(columns="alarm").to_csv(tmp_path / "log.csv", index=False)
    table.time[runs(table.alarm.to_numpy())[:, 0] + 5].to_csv(tmp_path / "incidents.csv", index=False)
    data = f"--data={tmp_path / 'log.csv'}", f"--labels={tmp_path / 'incidents.csv'}", "--split_size=100min"
    trained = command("train", *data, "--n_epochs=60", "--beta=2", f"--workdir={run}")
    assert trained.returncode == 0 and "soft-DTW back end" in trained.stderr, trained.stderr
    metrics, config = (json.loads((run / name).read_text()) for name in ("metrics.json", "config.json"))
    assert (
        json.loads(trained.stdout) == metrics and metrics["test"]["f1"] is None and metrics["test"]["instance_f1"] > 0.9
    )
    assert (config["format_version"], config["window"], config["stride"]) == (3, 100, 1) and config["inputs"] != "auto"
    assert not {"backbone", "latent_size"} & config.keys()
    assert len(pd.read_csv(run / "history.csv")) == 60 and pd.read_csv(run / "segments.csv").start.min() >= 14_000
    page = Page(run / "report.html")
    assert "script" not in page.tags and HOSTILE in page.text
    assert len(page.links) > 2 and all(link.startswith("data:image/png") for link in page.links)

    # Other spellings, another order of columns, a ragged length, and an anomaly across a window boundary.
    new = simulated.frame(10, seed=5).rename(columns={"temp °C": HOSTILE})[:630]
    new.loc[280:319, HOSTILE] += 4
    new.loc[280:319, "alarm"] = 1
    new.iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    predicted = command(
        "predict", f"--workdir={run}", f"--input={tmp_path / 'new.csv'}", f"--report={tmp_path / 'new.html'}"
    )
    assert predicted.returncode == 0, predicted.stderr
    found = pd.read_csv(io.StringIO(predicted.stdout), parse_dates=["start_time"])
    assert list(found) == ["series", "start", "end", "score", "start_time", "end_time", "channels"]
    np.testing.assert_allclose(found[["start", "end"]], runs(new.alarm.to_numpy()), atol=2)
    assert (found.start_time == new.time[found.start].to_numpy()).all() and set(found.channels) == {"'" + HOSTILE}
    assert "3 anomalous segments" in Page(tmp_path / "new.html").text

    model = Segmenter.load(run)
    np.testing.assert_allclose(model.segments(new[265:335])[["start", "end"]], [[15, 55]], atol=2)
    assert model.segments(new[:1]).empty
    with pytest.raises(InputError, match=r"lacks the channel.*'flow'"):
        model.segments(new.drop(columns="flow"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--epohcs=3"], "Did you mean --epochs?"),
        (["train", "--dataset=subway"], "ghl_sim"),
        (["experiments", "table3"], "Name one of main, ablation, sweep"),
        (["predict", "--workdir=.", "--input=README.md", "--output=README.md"], "overwrite the input"),
    ],
)
def test_a_mistake_gets_one_message(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "README.md").write_text("kept")
    result = command(*arguments)
    assert result.returncode == 1 and result.stdout == "" and (tmp_path / "README.md").read_text() == "kept"
    assert message in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["train", "--help"], "--helpfull lists every flag"),
        (["train", "--helpfull"], "--latent_size"),
        (["train", "--windw=3"], "Did you mean --window?"),
        (["train", "--data=absent.csv"], "absent.csv does not exist"),
        (["train", "--latent_size=9"], "applies only to --method=donut"),
        (["predict", "--workdir=.", "--input=absent.csv"], "absent.csv does not exist"),
        *(([name, "--help"], f"wetas {name}") for name in ("predict", "experiments", "simulate", "benchmark")),
        (["trian"], "Name one of train"),
    ],
)
def test_help_and_mistakes_need_no_heavy_import(arguments, expected):
    result = simulated.execute([Path(sys.executable).with_name("wetas"), *arguments], PYTHONPROFILEIMPORTTIME="1")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert expected in result.stdout + result.stderr and "absl" in imported and not imported & {"jax", "pandas"}
    if arguments == ["train", "--help"]:
        assert result.stdout.count("\n  --") == 12


def test_the_names_of_the_first_manual_stay_importable():
    names = {
        "method.alignment": "segmentation cost_matrix alignment_cost",
        "method.losses": "classification_loss alignment_loss",
        "method.pseudo_labels": "activation_map pseudo_label",
        "method.segments": "gate",
        "models.dicnn": "DiCNN",
        "models.head": "Head",
        "training.paper": "PaperLearner",
        "training.fast": "FastLearner",
        "baselines.unsupervised": "Unsupervised",
    }
    for module, found in names.items():
        assert all(callable(pkgutil.resolve_name(f"wetas_jax.{module}:{name}")) for name in found.split())
    config = pkgutil.resolve_name("wetas_jax.config")
    assert config.Config(margin=2).pooling == "max" and config.PAPER_SETTINGS["emg"]["label_length"] == 4


def test_segmenter(tmp_path):
    series = simulated.series("pulses", 140)
    x, truth = series.values.reshape(140, 100, 3).copy(), series.point_labels.reshape(140, 100)
    x[0, 5, 1] = np.nan
    model = Segmenter(epochs=60).fit(x, truth.any(1))
    found = model.predict(x)
    assert found.shape == truth.shape and 2 * (found & truth).sum() / (found.sum() + truth.sum()) > 0.9
    model.save(tmp_path / "model")
    assert (Segmenter.load(tmp_path / "model").predict(x) == found).all() and np.isnan(x[0, 5, 1])
    for call, message in [
        (lambda: Segmenter().predict(x), "not trained"),
        (lambda: model.predict(x[..., :2]), "2 channel"),
        (lambda: model.fit(x[0], truth.any(1)), "shape"),
        (lambda: model.fit(x, truth), "one label for each"),
        (lambda: model.fit(x, np.zeros(140)), "0 anomalous"),
        (lambda: Segmenter.load(tmp_path), "no trained model"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

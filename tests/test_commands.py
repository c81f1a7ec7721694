"""From a CSV export and a list of incidents to segments and a report."""

import html.parser
import io
import json
import logging
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import simulated
from absl import flags as absl_flags

from wetas_jax import Segmenter, __version__, cli
from wetas_jax.base.errors import InputError
from wetas_jax.data.series import runs

HOSTILE = "=<script>alert(1)</script>$\\frac$"
LEVELS = logging.getLevelNamesMapping()


def command(module, *flags, stdin=None):
    return simulated.execute([sys.executable, "-m", f"wetas_jax.{module}", *flags], stdin)


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.scripts, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.scripts += [""] * (tag == "script")
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
        if self.lasttag == "script":
            self.scripts[-1] += data


def test_train_then_predict(tmp_path):
    table, run = simulated.frame().rename(columns={"temp °C": HOSTILE}), tmp_path / "run"
    table.drop(columns="alarm").to_csv(tmp_path / "log.csv", index=False)
    table.time[runs(table.alarm.to_numpy())[:, 0] + 5].to_csv(tmp_path / "incidents.csv", index=False)
    data = f"--data={tmp_path / 'log.csv'}", f"--labels={tmp_path / 'incidents.csv'}", "--split_size=100min"
    trained = command("train", *data, "--n_epochs=3", "--beta=2", f"--workdir={run}", "--verbose")
    assert trained.returncode == 0 and "soft-DTW back end" in trained.stderr, trained.stderr
    metrics, config = (json.loads((run / name).read_text()) for name in ("metrics.json", "config.json"))
    assert (
        json.loads(trained.stdout) == metrics and metrics["test"]["f1"] is None and metrics["test"]["instance_f1"] > 0.9
    )
    test, points = metrics["test"], metrics["trade_off"]["points"]
    assert [test[name] for name in ("incidents", "incidents_caught", "false_alarms_per_day")] == [18, 18, 0]
    assert test["alert_delay_seconds"] == 60 * test["alert_delay_rows"] == pytest.approx(60 * (25 - 5), abs=120)
    assert trained.stderr.count(summary := "In the test split the model caught 18 of 18 incidents") == 1
    assert "Training chose these settings" in trained.stderr and "verbose" not in config
    assert f"predict --workdir={run} --input={tmp_path / 'log.csv'}" in trained.stderr
    assert {name: value for name, value in points[3].items() if name != "sensitivity"}.items() <= test.items()
    assert points[0]["sensitivity"] < 0.5 < points[-1]["sensitivity"]
    assert (config["format_version"], config["window"], config["margin"]) == (5, 100, 2)
    assert config["design"] == "fast" and not {"backbone", "latent_size"} & config.keys()
    assert len(pd.read_csv(run / "history.csv")) == 3 and pd.read_csv(run / "segments.csv").start.min() >= 14_000
    page = Page(run / "report.html")
    assert len(page.scripts) == 2 and HOSTILE in json.loads(page.scripts[0])["channels"] and not page.links
    assert summary in page.text and "Choosing a sensitivity" in page.text
    assert "Leon Sorokin" in page.scripts[1] and "Permission is hereby granted" in page.scripts[1]

    # Other spellings, another order of columns, a ragged length, and an anomaly across a window boundary.
    new = simulated.frame(10, seed=5).rename(columns={"temp °C": HOSTILE})[:630]
    new.loc[280:319, HOSTILE] += 4
    new.loc[280:319, "alarm"] = 1
    new.iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    targets = f"--report={tmp_path / 'new.html'}", f"--scores={tmp_path / 'scores.csv'}"
    with (tmp_path / "new.csv").open("rb") as piped:
        predicted = command("predict", f"--workdir={run}", "--input=-", *targets, stdin=piped)
    assert predicted.returncode == 0, predicted.stderr
    found = pd.read_csv(io.StringIO(predicted.stdout), parse_dates=["start_time"])
    assert ",".join(found) == "series,start,end,score,start_time,end_time,channels,confidence,ongoing,reason,resembles"
    assert found.score.is_unique and found.confidence.between(0.5, 1).all() and metrics["reliable"]
    np.testing.assert_allclose(found[["start", "end"]], runs(new.alarm.to_numpy()), atol=2)
    assert (found.start_time == new.time[found.start].to_numpy()).all() and set(found.channels) == {"'" + HOSTILE}
    assert "3 anomalous segments" in Page(tmp_path / "new.html").text

    model, scores = Segmenter.load(run), pd.read_csv(tmp_path / "scores.csv", parse_dates=["time"])
    assert (scores.time == new.time).all() and (runs(scores.anomalous.to_numpy()) == found[["start", "end"]]).all(
        axis=None
    )
    np.testing.assert_allclose(scores.score, model.decision_function(new), atol=1e-5)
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
        *(
            ([name, "--help"], f"wetas {name}")
            for name in ("predict", "inspect", "experiments", "simulate", "benchmark")
        ),
        (["trian"], "Name one of scan"),
        (["--version"], f"wetas-jax {__version__}\n"),
        (["experiments", "--version"], f"wetas-jax {__version__}\n"),
    ],
)
def test_help_and_mistakes_need_no_heavy_import(arguments, expected):
    result = simulated.execute([Path(sys.executable).with_name("wetas"), *arguments], PYTHONPROFILEIMPORTTIME="1")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert expected in result.stdout + result.stderr and "absl" in imported and not imported & {"jax", "pandas"}
    if arguments == ["train", "--help"]:
        assert result.stdout.count("\n  --") == 12


@pytest.mark.parametrize(("arguments", "expected"), [([], "news\n"), (["--verbose"], "detail\nnews\n")])
def test_only_verbose_shows_the_details(arguments, expected, monkeypatch, capsys):
    def main():
        logger.debug("detail")
        logger.info("news")

    # A logger of its own stands in for all, so that the other tests keep their logging.
    logger = logging.Logger("wetas_jax")
    monkeypatch.setattr(cli, "logging", mock.Mock(wraps=logging, getLogger=lambda *_: logger, **LEVELS))
    for name, value in {"FLAGS": absl_flags.FlagValues(), "warnings": mock.Mock(), "absl_logging": mock.Mock()}.items():
        monkeypatch.setattr(cli, name, value)
    monkeypatch.setattr(sys, "argv", ["wetas", *arguments])
    with pytest.raises(SystemExit, match="0"):
        cli.run(main, "")
    assert capsys.readouterr().err == expected


def test_inspect_starts_no_jax(tmp_path):
    simulated.frame(20).to_csv(tmp_path / "log.csv", index=False)
    arguments = [sys.executable, "-m", "wetas_jax.inspect", f"--data={tmp_path / 'log.csv'}", "--label_column=alarm"]
    result = simulated.execute(arguments, PYTHONPROFILEIMPORTTIME="1")
    assert (
        "chose a window" in result.stdout
        and "| pandas" in " ".join(result.stderr.split())
        and " jax" not in result.stderr
    )


def test_only_a_workbook_needs_its_reader():
    program = "import sys, wetas_jax.train, wetas_jax.runs.run; sys.exit('python_calamine' in sys.modules)"
    assert simulated.execute([sys.executable, "-c", program]).returncode == 0

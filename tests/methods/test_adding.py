"""The guides to adding a method, today's and the first release's, followed to the letter."""

import importlib
import json
import pickle
import re
import sys
from pathlib import Path

import pandas as pd
import pytest
import simulated
from absl import flags

from wetas_jax import Segmenter, cli, config, methods, predict, train
from wetas_jax.methods import baselines
from wetas_jax.study import plans
from wetas_jax.training import model

# The lines in BASELINES of the methods in first_recipe/.
FIRST_LINES = {
    "plain": {"learning_rate": 0.1, "epochs": 10},
    "weighted": {"pooling": "max", "learning_rate": 0.1, "epochs": 10},
    "bottleneck": config._UNSUPERVISED | {"latent_size": 1, "context": 50, "learning_rate": 0.03, "epochs": 5},
}
READING = ["--label_column=alarm", "--window=100"]


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    simulated.frame().to_csv(path := tmp_path_factory.mktemp("data") / "log.csv", index=False)
    return path


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs a command in this process, and returns its stdout."""

    def run(module, *arguments):
        monkeypatch.setattr(sys, "argv", [module.__name__, *arguments])
        monkeypatch.setattr(cli, "FLAGS", flags.FlagValues())
        monkeypatch.setattr(cli, "_log_to_stderr", lambda *_, **__: None)
        with pytest.raises(SystemExit, match="0"):
            module.command()
        return capsys.readouterr().out

    return run


@pytest.fixture
def first_recipe():
    """Puts the methods of first_recipe/ into wetas_jax/baselines, and gives each its two lines."""
    package = importlib.import_module("wetas_jax.baselines")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(package, "__path__", [*package.__path__, str(Path(__file__).parent / "first_recipe")])
        for name, line in FIRST_LINES.items():
            module = importlib.import_module(f"wetas_jax.baselines.{name}")
            patch.setitem(model.LEARNERS, (name, "paper"), getattr(module, name.title()))
            patch.setitem(config.BASELINES, name, line)
        yield
    assert not FIRST_LINES.keys() & set(methods.names())


def test_a_method_is_one_file_and_one_line(tmp_path, monkeypatch, command, log):
    guide = (Path(__file__).parents[2] / "docs" / "baselines.md").read_text().partition("## Adding a method")[2]
    source, line = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)
    (tmp_path / "linear.py").write_text(source)
    monkeypatch.setattr(baselines, "__path__", [*baselines.__path__, str(tmp_path)])
    entry = eval(line, vars(methods) | vars(importlib.import_module("wetas_jax.methods.baselines.linear")))
    for module in (methods, plans):
        monkeypatch.setattr(module, "METHODS", [*module.METHODS, entry])

    data = [f"--data={log}", *READING, f"--workdir={tmp_path / 'run'}"]
    assert json.loads(command(train, *data, "--method=linear", "--gain=2", "--epochs=20"))["test"]["auroc"] > 0.95
    assert json.loads((tmp_path / "run" / "config.json").read_text())["gain"] == 2
    assert set(Segmenter.load(tmp_path / "run").segments(simulated.frame(10)).channels) == {"temp °C"}
    assert "linear" in [row.key for row in plans.rows("main", plans.Protocol(), "emg")]


# The figures are those that commit 7d77b23 gives for the same files, lines and command.
@pytest.mark.parametrize(
    ("name", "options", "f1", "auroc"),
    [("weighted", [], 0.0816, 0.7391), ("bottleneck", ["--normal_only"], 0.1945, 0.9650)],
)
def test_a_method_of_the_first_release_gives_its_results(
    first_recipe, command, log, tmp_path, name, options, f1, auroc
):
    with pytest.warns(DeprecationWarning, match=rf'Method\("{name}", .*"wetas_jax.baselines.{name}:{name.title()}"'):
        printed = command(train, f"--data={log}", *READING, f"--workdir={tmp_path}", f"--method={name}", *options)
    figures = json.loads(printed)["test"]
    assert (figures["f1"], figures["auroc"]) == pytest.approx((f1, auroc), abs=0.005)
    with pytest.warns(DeprecationWarning, match="LEARNERS and BASELINES"):
        command(predict, f"--workdir={tmp_path}", f"--input={log}", f"--output={tmp_path / 'new.csv'}")
    assert set(pd.read_csv(tmp_path / "segments.csv").start) < set(pd.read_csv(tmp_path / "new.csv").start)
    assert name in [row.key for row in plans.rows("main", plans.Protocol(), "emg")]


def test_a_method_of_the_first_release_works_in_a_segmenter(first_recipe, tmp_path):
    frame = simulated.frame()
    with pytest.warns(DeprecationWarning, match="LEARNERS and BASELINES"):
        fitted = Segmenter(method="plain", window=100).fit(frame, "alarm")
        fitted.save(tmp_path)
        loaded = Segmenter.load(tmp_path)
    marked = fitted.predict(frame)
    assert frame.alarm[marked == 1].mean() > 0.9
    assert (loaded.predict(frame) == marked).all() and (
        pickle.loads(pickle.dumps(fitted)).predict(frame) == marked
    ).all()


def test_a_line_in_baselines_gives_a_method_its_settings(first_recipe, monkeypatch):
    assert methods.make_config(dataset="emg", method="weighted").pooling == "avg"
    with pytest.raises(ValueError, match="segments applies only to --method=deepmil"):
        methods.make_config(method="weighted", segments=4)
    with pytest.raises(ValueError, match="latent_size is 0"):
        methods.make_config(method="bottleneck", latent_size=0)
    monkeypatch.setitem(config.BASELINES, "forgotten", {"offset": 0.5})
    with pytest.raises(ValueError, match=r"LEARNERS .* has no class"):
        Segmenter(method="forgotten", offset=-1, window=100).fit(simulated.frame(), "alarm")

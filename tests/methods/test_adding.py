"""The guide to adding a method, followed to the letter."""

import importlib
import json
import re
from pathlib import Path

import pytest
import simulated
from mock_prometheus import wetas

from wetas_jax import Segmenter, methods
from wetas_jax.methods import baselines
from wetas_jax.study import plans


def test_a_method_is_one_file_and_one_line(tmp_path, monkeypatch, capsys):
    guide = (Path(__file__).parents[2] / "docs" / "baselines.md").read_text().partition("## Adding a method")[2]
    source, line = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)
    (tmp_path / "linear.py").write_text(source)
    monkeypatch.setattr(baselines, "__path__", [*baselines.__path__, str(tmp_path)])
    entry = eval(line, vars(methods) | vars(importlib.import_module("wetas_jax.methods.baselines.linear")))
    for module in (methods, plans):
        monkeypatch.setattr(module, "METHODS", [*module.METHODS, entry])

    simulated.frame().to_csv(log := tmp_path / "log.csv", index=False)
    data = [f"--data={log}", "--label_column=alarm", "--window=100", f"--workdir={tmp_path / 'run'}"]
    assert wetas("train", *data, "--method=linear", "--gain=2", "--epochs=20") == 0
    assert json.loads(capsys.readouterr().out)["test"]["auroc"] > 0.95
    assert json.loads((tmp_path / "run" / "config.json").read_text())["gain"] == 2
    assert set(Segmenter.load(tmp_path / "run").segments(simulated.frame(10)).channels) == {"temp °C"}
    assert "linear" in [row.key for row in plans.rows("main", plans.Protocol(), "emg")]
    monkeypatch.undo()
    with pytest.raises(ValueError, match="design 'linear', which this installation does not have"):
        Segmenter.load(tmp_path / "run")

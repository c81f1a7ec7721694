"""The tables of the scan and of the kinds, on a simulated suite of one dataset."""

import json

import numpy as np
import pandas as pd
import pytest
import simulated
from mock_prometheus import wetas

from wetas_jax.data.series import runs
from wetas_jax.study import first_steps


@pytest.fixture
def flags(tmp_path):
    """Every other fault goes down, and the list calls it "cold"."""
    entries = []
    for seed, split in enumerate(("train", "valid", "test")):
        table = simulated.frame(40, seed).drop(columns="time").rename(columns={"alarm": "label"})
        for number, (start, stop) in enumerate(runs(table.label.to_numpy()).tolist()):
            table.loc[start : stop - 1, "temp °C"] -= 8 * (number % 2)
            entries.append((f"{split}/log", start, stop, "cold" if number % 2 else "hot"))
        (folder := tmp_path / "suite" / "plant" / split).mkdir(parents=True)
        table.to_csv(folder / "log.csv", index=False)
    (tmp_path / "kinds").mkdir()
    listed = pd.DataFrame(entries, columns=["series", "start_row", "end_row", "kind"])
    listed.to_csv(tmp_path / "kinds" / "plant.csv", index=False)
    return f"--data={tmp_path / 'suite'}", f"--workdir={tmp_path / 'out'}", f"--window={simulated.WINDOW}"


def test_the_table_of_kinds(flags, tmp_path, capsys):
    assert not wetas("experiments", "kinds", *flags, f"--labels={tmp_path / 'kinds'}")
    assert "| plant | 1.000 | 1.000 |" in capsys.readouterr().out


def test_the_table_of_scans(flags, tmp_path, capsys):
    assert not wetas("experiments", "scans", *flags)
    figures = json.loads((tmp_path / "out" / "scans" / "plant.json").read_bytes())
    assert min(figures[name] for name in ("AUPRC", "Forest's AUPRC", "F1 from the review")) > 0.5
    assert figures["Removed"] == figures["Segments"] == 12 and "simulated" in capsys.readouterr().out


def test_a_simulated_verdict_rejects_a_segment_or_moves_it_to_its_anomaly():
    labels = np.isin(np.arange(100), [*range(10, 20), *range(22, 40)])
    segments = pd.DataFrame({"series": "log", "start": [18, 30, 40], "end": [27, 35, 45]})
    verdicts = first_steps._verdicts(segments, {"log": labels}).to_numpy().tolist()
    assert verdicts == [["log", 22, 40, "anomaly"], ["log", 40, 45, "normal"]]

"""`evaluate` gives the counts of a plain loop. All data is simulated."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest
import simulated
from mock_prometheus import wetas
from sklearn.metrics import f1_score
from streams import live_model, live_variant

from wetas_jax import Segmenter
from wetas_jax.data.series import runs

RELEASED = Path(__file__).parents[1] / "saved_runs" / "v4" / "fast"
LATER = simulated.frame(40, 9).assign(time=lambda table: table.time + pd.Timedelta(days=30))
LATER.loc[2230:2250, "alarm"] = 1  # Nothing shows this incident.
LATER.loc[3030:3060, "temp °C"] += 4  # Nobody listed this one.


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    live_model().save("new")
    live_variant(trims=(9, 6)).save("poor")
    LATER.to_csv("later.csv", index=False)
    pd.DataFrame(runs(LATER.alarm.to_numpy()), columns=["start_row", "end_row"]).to_csv("list.csv", index=False)


def evaluated(capsys, *flags):
    status = wetas("evaluate", *flags)
    return status, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("model", ["new", RELEASED])
@pytest.mark.parametrize("labels", [["--label_column=alarm"], ["--labels=list.csv", "--label_kind=exact"]])
def test_the_counts_are_those_of_a_plain_loop(model, labels, folder, capsys):
    assert wetas("predict", f"--workdir={model}", "--input=later.csv") == 0
    segments = pd.read_csv(io.StringIO(capsys.readouterr().out))[["start", "end"]].to_numpy().tolist()
    marked = [any(start <= row < end for start, end in segments) for row in LATER.index]
    missed = [[start, end] for start, end in runs(LATER.alarm.to_numpy()).tolist() if not any(marked[start:end])]
    status, figures = evaluated(capsys, f"--workdir={model}", "--data=later.csv", *labels)
    assert not status and [[one["start"], one["end"]] for one in figures["missed"]["model"]] == missed == [[2230, 2251]]
    own = figures["model"]
    assert own["false_alarms"] == sum(not LATER.alarm[start:end].any() for start, end in segments) > 0
    assert (own["incidents"], own["incidents_caught"], figures["rule"]["incidents"]) == (13, 12, 13)
    assert own["f1"] == pytest.approx(f1_score(LATER.alarm, marked)) == Segmenter.load(model).score(LATER, "alarm")


def test_the_status_keeps_the_better_model_and_a_tie_is_no_difference(folder, capsys):
    data = "--data=later.csv", "--labels=list.csv"
    (good, ahead), (bad, behind), (tied, alike) = (
        evaluated(
            capsys, f"--workdir={first}", f"--against={second}", *data, "--label_kind=exact", "--report=report.html"
        )
        for first, second in (("new", "poor"), ("poor", "new"), ("new", "new"))
    )
    assert (good, bad, tied) == (0, 2, 0) and ahead["model"] == behind["against"]
    assert ahead["difference"]["significant"] and alike["difference"]["p_value"] == 1
    assert "The other model missed" in Path("report.html").read_text(encoding="utf-8")


def test_rows_that_a_model_trained_on_never_count_under_any_name():
    past, model = simulated.frame(), live_model()
    with pytest.raises(ValueError, match="No incident lies in rows that the models did not train on"):
        model.score({"renamed": past[777:9000].drop(columns="time")}, "alarm")
    both, alone = model.score(pd.concat([past, LATER], ignore_index=True), "alarm"), model.score(LATER, LATER.alarm)
    assert (both["rows_trained_on"], alone["rows_trained_on"]) == (len(past), 0)
    assert both["incidents"] == alone["incidents"] and both == pytest.approx(alone, abs=0.01)

"""A first model gives the figures, and the model that is saved learns from all the data."""

import json
import os
import signal

import numpy as np
import pandas as pd
import pytest
import simulated

from wetas_jax import Segmenter
from wetas_jax.data.series import covered, runs
from wetas_jax.data.source import Source
from wetas_jax.runs.run import run
from wetas_jax.study.benchmarks.kills import same_outcome

CONFIG = simulated.tiny_config("fast")


def source_of(folder, table, entries):
    table.drop(columns="alarm").to_csv(folder / "log.csv", index=False)
    pd.DataFrame(entries, columns=["start_row", "end_row"]).to_csv(folder / "list.csv", index=False)
    return Source(data=str(folder / "log.csv"), labels=str(folder / "list.csv"), window="100")


def test_a_fault_that_only_the_newest_rows_show_is_learned_but_does_not_flatter_the_figures(tmp_path):
    """The older faults show in the flow. Those of the last 30% show only in a valve, which never moved before."""
    table, later = simulated.frame(200, kind="none"), simulated.frame(30, seed=1, kind="none")
    starts = 100 * np.arange(2, 200, 4) + 30
    faulty, is_new = covered(starts[:, None] + np.array([0, 25]), len(table)), table.index >= 14_000
    table = table.assign(flow=table.flow + 4 * (faulty & ~is_new), valve=1.0 * (faulty & is_new))
    later["valve"] = ((later.index >= 1230) & (later.index < 1255)).astype(float)
    metrics = run(source_of(tmp_path, table, starts[:, None] + np.array([-5, 30])), CONFIG, tmp_path / "run")
    assert metrics["trained_on_test"] and metrics["test"]["incidents"] == 15 and metrics["test"]["incidents_caught"] < 3
    found = Segmenter.load(tmp_path / "run").segments(later.drop(columns="alarm"))
    np.testing.assert_allclose(found[["start", "end"]], [[1230, 1255]], atol=6)


def test_a_run_that_stops_in_its_second_training_ends_as_if_left_alone(tmp_path):
    table = simulated.frame()
    entries = runs(table.alarm.to_numpy()) + np.random.default_rng(0).integers(20, size=(60, 2)) * [[-1, 1]]
    source, steps = source_of(tmp_path, table, entries), []
    expected = run(source, CONFIG, tmp_path / "calm")

    def stop_late(state):
        steps.append(state.step)
        if len(steps) == 64 * 5 + 20:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(SystemExit):
        run(source, CONFIG, tmp_path / "run", watch=stop_late)
    assert not (tmp_path / "run" / "metrics.json").exists()
    assert run(source, CONFIG, tmp_path / "run", watch=stop_late) == expected and len(steps) == 64 * 6
    assert same_outcome(tmp_path / "calm", tmp_path / "run")


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_few_incidents_train_and_are_counted_once(count, tmp_path):
    table = simulated.frame(20)
    events = runs(table.alarm.to_numpy())
    for start, stop in events[count:]:
        table.loc[start : stop - 1, "temp °C"] -= 4
    metrics = run(source_of(tmp_path, table, events[:count] + np.array([-4, 7])), CONFIG, tmp_path / "run")
    figures = metrics["test" if metrics["trained_on_test"] else "valid"]
    assert figures["incidents_caught"] == figures["incidents"] == (1 if metrics["trained_on_test"] else count)
    assert metrics["reliable"] == (count > 1) and (tmp_path / "run" / "unlisted.csv").exists()
    assert metrics["rule"]["incidents"] == figures["incidents"] and "temp" in metrics["rule"]["description"]


def test_data_in_folders_keeps_its_test_split_out_of_the_model(tmp_path):
    table = simulated.frame()
    for split, rows in zip(("train", "valid", "test"), np.split(table.index, [10_000, 14_000]), strict=True):
        (tmp_path / "data" / split).mkdir(parents=True)
        table.loc[rows].to_parquet(tmp_path / "data" / split / "log.parquet")
    run(Source(data=str(tmp_path / "data"), label_column="alarm", window="100"), CONFIG, tmp_path / "run")
    assert not json.loads((tmp_path / "run" / "metrics.json").read_text())["trained_on_test"]
    found = Segmenter.load(tmp_path / "run").segments(table[14_000:], name="log")
    assert found[["start", "end"]].equals(pd.read_csv(tmp_path / "run" / "segments.csv")[["start", "end"]])

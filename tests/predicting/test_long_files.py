"""`predict` gives a long file, which it reads in blocks, the result of reading it whole. All data is simulated."""

import io
import json
import logging
import socket
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated
from streams import live_log, live_model, live_variant

from wetas_jax.data import limits
from wetas_jax.data.source import Dialect
from wetas_jax.predicting import blocks, command, long_files, sharing


@pytest.fixture
def predict(tmp_path, monkeypatch, caplog):
    """Returns the segments, the scores and the log for some files, read in blocks of so many rows or whole."""
    monkeypatch.setattr(long_files, "_WINDOWS_AT_ONCE", 1)
    monkeypatch.setattr(logging.getLogger("wetas_jax"), "propagate", True)

    def run(path, model, rows=None, form="csv"):
        targets = command.Targets(tmp_path / "segments.out", tmp_path / "scores.out", None, form)
        caplog.clear()
        with monkeypatch.context() as patch, caplog.at_level(logging.INFO, "wetas_jax"):
            patch.setattr(command, "open_model", lambda *_: model._model)
            if rows:
                patch.setattr(sharing, "LONG_BYTES", 0)
                patch.setattr(blocks, "_MOST_ROWS", rows)
            command.predict_path(tmp_path, path, Dialect(), targets, None, "auto")
        return *(one.read_text(encoding="utf-8") for one in targets[:2]), caplog.text

    return run


def fleet(table, order):
    both = pd.concat([table.assign(host="b"), live_log(9).assign(host="a")])
    return both.sort_values("time", kind="stable") if order == "time" else both


def local(table, first):
    return pd.date_range(first, periods=len(table), freq="min", tz="Europe/Berlin")


def with_counter(table):
    rises = 60 * table["temp °C"].fillna(0).clip(0).round(2)
    return table.assign(**{"temp °C": 1e9 + rises.mask(table.index.isin(range(300, 660)), 0).cumsum()})


def with_levels(table, early, late, rows=15):
    table.loc[100 : 99 + rows, "flow"], table.loc[1200 : 1199 + rows, "flow"] = early, late
    return table


SPELLINGS = {
    "plain": lambda t: t,
    "no times": lambda t: t.drop(columns="time"),
    "hosts in turn": lambda t: fleet(t, "time"),
    "one host after the other": lambda t: fleet(t, "host"),
    "month first": lambda t: t.assign(time=(t.time + pd.Timedelta("33h")).dt.strftime("%m/%d/%Y %H:%M")),
    "offsets": lambda t: t.assign(time=local(t, "2024-10-26 16:00")),
    "a clock that goes back": lambda t: t.assign(time=local(t, "2024-10-26 16:00").tz_localize(None)),
    "times of day": lambda t: t.assign(time=(t.time + pd.Timedelta("13h")).dt.strftime("%H:%M:%S")),
    "finer rows": lambda t: (u := t.loc[t.index.repeat(3)]).assign(
        time=u.time + pd.to_timedelta(np.arange(len(u)) % 3 * 20, "s")
    ),
    "repeated and missing times": lambda t: t.assign(
        time=t.time.mask(t.index % 110 == 0).mask(t.index == 5, t.time[4])
    ),
    "an outage with a code": lambda t: t.assign(flow=t.flow.mask(t.index.isin(range(300, 700)), -9999)),
    "a late sensor": lambda t: t.assign(flow=t.flow.mask(t.index < 280)),
    "a counter": with_counter,
    "a code that later proves a reading": lambda t: with_levels(t, 9999, 8000),
    "a reading that later proves a code": lambda t: with_levels(t, 9999, 9999, rows=1),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_blocks_give_the_result_of_the_whole_file(name, predict, tmp_path, monkeypatch):
    reading = {"counters": ["temp °C"], "counter_step": 60} if name == "a counter" else {}
    model = live_variant("part" if "host" in name else "series", (-2, 1), **reading)
    SPELLINGS[name](live_log(1)).to_csv(path := tmp_path / "log.csv", index=False)
    whole = predict(path, model)
    monkeypatch.setattr(limits, "MAX_VALUES", 2000)  # Reading the file whole would now be refused.
    assert predict(path, model, 330)[:2] == whole[:2] and whole[0].count("\n") > 2


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda t: pd.concat([t[:900], t[1000:], t[900:1000]]), "not in time order"),
        (lambda t: t.assign(flow=t.flow.mask(t.index < 500)), "without any value in 'flow'"),
        (lambda t: t.melt("time", var_name="tag"), "a long table"),
    ],
)
def test_a_file_that_needs_hindsight_is_read_whole_and_says_why(change, reason, predict, tmp_path):
    change(live_log(2)).to_csv(path := tmp_path / "log.csv", index=False)
    *result, said = predict(path, live_variant(), 330)
    assert result == list(predict(path, live_variant())[:2]) and reason in said


def test_a_folder_gives_one_table_in_either_format_and_a_bad_cell_leaves_none(predict, tmp_path):
    (folder := tmp_path / "logs").mkdir()
    cut = simulated.frame(9).drop(columns="alarm")
    cut.loc[880:, "temp °C"] += 4
    cut.to_parquet(folder / "=cut.parquet")
    fleet(live_log(3), "time").to_csv(folder / "fleet.csv.gz", index=False)
    np.save(folder / "plain.npy", live_log(4).drop(columns="time").to_numpy())
    model = live_variant()
    segments, scores, _ = predict(folder, model, 330)
    assert (segments, scores) == predict(folder, model)[:2]
    table = pd.read_csv(tmp_path / "segments.out")
    assert table.series.unique().tolist() == ["'=cut", "fleet/b", "fleet/a", "plain"]
    assert table[table.ongoing][["series", "end"]].values.tolist() == [["'=cut", 900]]
    lines = pd.DataFrame(map(json.loads, predict(folder, model, 330, "jsonl")[0].splitlines()))
    pd.testing.assert_frame_equal(lines, table.replace("'=cut", "=cut"))

    live_log(5).astype(str).assign(flow=lambda t: t.flow.mask(t.index == 1200, "oops")).to_csv(
        folder / "z.csv", index=False
    )
    before = (tmp_path / "segments.out").read_bytes()
    with pytest.raises(ValueError, match=r"z\.csv, line 1202.*'oops' is not a number"):
        predict(folder, model, 330)
    assert (tmp_path / "segments.out").read_bytes() == before


@pytest.mark.cpu_only
def test_two_processes_share_a_folder_and_write_what_one_writes(predict, tmp_path):
    """Under `scan`, the networks run on each process's own device, as they would on a GPU."""
    (folder := tmp_path / "logs").mkdir()
    for seed in range(3):
        live_log(seed, 40).to_csv(folder / f"{seed}.csv", index=False)
    live_model().save(tmp_path / "model")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        options = [f"--port={probe.getsockname()[1]}", f"--python={sys.executable}", "--command=predict"]
    flags = [f"--workdir={tmp_path / 'model'}", f"--input={folder}", f"--scores={tmp_path / 'two.csv'}", "--exit_code"]
    launcher = Path(__file__).parents[2] / "launch" / "local.sh"
    done = simulated.execute([launcher, *options, "--", *flags, "--dtw_backend=scan"])
    assert done.returncode == 2 and done.stderr.count("in 3 series") == 1, done.stderr
    segments, scores, _ = predict(folder, live_model())
    for two, one in ((done.stdout, segments), ((tmp_path / "two.csv").read_text(encoding="utf-8"), scores)):
        pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(text)) for text in (two, one)), atol=1e-3)


@pytest.mark.parametrize("hosts", [1, 2, 5])
def test_hosts_get_every_file_once_and_about_as_many_bytes(hosts):
    sizes = {f"log{i}": int(size) for i, size in enumerate(np.random.default_rng(hosts).integers(1 << 20, size=60))}
    sizes |= {"test/pump": 1 << 22, "test/valve": 5, "train/pump": 1 << 22}
    groups = sharing.groups(sizes, hosts)
    assert [name for group in groups for name in group.names] == list(sizes)
    assert {"test/pump", "train/pump"} <= set(groups[-1].names)
    loads = [sum(sizes[name] for one in groups if one.host == host for name in one.names) for host in range(hosts)]
    assert max(loads) - min(loads) <= 1 << 22

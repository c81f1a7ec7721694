"""A watcher recovers by itself, or says that it cannot see. All data is simulated."""

import gzip
import io
import json
import os
from unittest import mock

import numpy as np
import pandas as pd
import plants
import pytest
import simulated
from mock_prometheus import until, watching, wetas
from simulated import WINDOW
from streams import live_model, live_variant

from wetas_jax.data.source import Dialect
from wetas_jax.live import snapshots
from wetas_jax.live.stream import Core

TABLE = simulated.frame(12, 6).drop(columns="alarm")
HEADER, *LINES = TABLE.to_csv(index=False).splitlines(keepends=True)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    live_model().save(folder := tmp_path_factory.mktemp("model"))
    return f"--workdir={folder}"


def printed(capsys):
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def closed(events, series=None):
    return [(one["start"], one["end"]) for one in events if one["event"] == "close" and series in (None, one["series"])]


def troubles(events):
    return [(one["event"], one["series"], one["trouble"]) for one in events if "trouble" in one]


def expected(table=TABLE):
    return list(map(tuple, live_model().segments(table)[["start", "end"]].to_numpy().tolist()))


def piped(text, tmp_path, *flags):
    (tmp_path / "piped").write_bytes(text.encode() if isinstance(text, str) else text)
    with (tmp_path / "piped").open() as file, mock.patch("sys.stdin", file):
        return wetas("watch", "--input=-", *flags)


def rows_read(scrape, count):
    return until(lambda: (found := scrape()).get(("rows_total", "log")) == count and found)


@pytest.mark.parametrize(("first", "count"), [(0, 1), (1, 1), (250, 2), (250, 40)])
def test_rows_that_are_dated_far_ahead_cost_only_two_later_ones(first, count):
    table, stream = TABLE.copy(), live_model().stream()
    table.loc[first : first + count - 1, "time"] += pd.Timedelta(days=3650)
    events = stream.update(table) + stream.close()
    assert closed(events)[-3:] == pytest.approx(np.array(expected()[-3:]), abs=3) and sum(stream.skipped.values()) <= 3


@pytest.mark.parametrize("stop", [180, 1100])
def test_rows_that_are_sent_again_are_not_read_twice(stop):
    """One of the first 180 rows lies an hour before the last, in the night, as after a change of the clock."""
    table, stream = TABLE.drop(range(300, 400))[:stop], live_model().stream()
    events = stream.update(table) + stream.update(table) + stream.close()
    assert closed(events) == expected(table) and sum(stream.skipped.values()) == len(table)


def test_a_header_in_the_middle_applies_from_there_on(model, tmp_path, capsys):
    later = TABLE[500:][["time", "temp °C", "flow", "level"]].to_csv(index=False)
    assert piped("".join([HEADER, *LINES[:500], later]), tmp_path, model) == 0
    assert closed(printed(capsys)) == expected()
    assert piped("".join([HEADER, *LINES[:500], later.replace("flow", "flux")]), tmp_path, model) == 1
    assert "lacks the channel" in capsys.readouterr().err


BAD_ROWS = [b"\0\0\0", b'"', b"\xff\xfe,\x80", b"x" * 3_000_000, b"b,1e999,,\\,", b"c,,1,2,3"]


@pytest.mark.parametrize("bad", [one + b"\n" for one in BAD_ROWS], ids=range(len(BAD_ROWS)))
def test_neither_a_bad_row_nor_a_slow_series_stops_the_others(bad, model, tmp_path, capsys):
    lines = [f"a,{line}{f'b,{line}' * (row % 5 == 0)}".encode() for row, line in enumerate(LINES)]
    assert piped(b"".join([f"host,{HEADER}".encode(), *lines[:600], bad, *lines[600:]]), tmp_path, model) == 0
    events = printed(capsys)
    assert closed(events, "a") == expected() and troubles(events) == [("trouble", "b", "unusable")]


def test_a_series_that_is_refused_alone_has_taken_no_row():
    stream = live_model().stream()
    with pytest.raises(ValueError, match="has a row every 5min"):
        stream.update(TABLE[::5])
    assert closed(stream.update(TABLE) + stream.close()) == expected()


def test_skipping_and_silence_are_told_by_event_metric_and_log(model, tmp_path, capsys, caplog):
    (log := tmp_path / "log.csv").write_text("".join([HEADER, *LINES[:300], *LINES[200:280]]), encoding="utf-8")
    with watching(model, f"--input={log}", "--listen=0", "--silence=300ms") as scrape:
        until(lambda: {("trouble", kind, "log") for kind in ("skipping", "silent")} <= scrape().keys())
        with log.open("a", encoding="utf-8") as file:
            file.writelines(LINES[300:400])
        until(lambda: ("trouble", "skipping", "log") not in scrape())
    told = troubles(printed(capsys))
    assert {(event, "log", kind) for event in ("trouble", "recovered") for kind in ("skipping", "silent")} == set(told)
    assert "rows skipped" in caplog.text


@pytest.mark.parametrize(("kind", "change"), [("dead_channel", np.nan), ("dead_channel", 0.5), ("unfamiliar", None)])
def test_a_dead_or_strange_channel_is_an_event_and_an_exit_status(kind, change, model, tmp_path):
    table, stream = simulated.frame(12, 1, "none").drop(columns="alarm"), live_model().stream()
    table.loc[200:799, "flow"] = table.flow + 500 if change is None else change
    events = [event for first in range(0, len(table), 50) for event in stream.update(table[first : first + 50])]
    assert troubles(events) == [("trouble", "series", kind), ("recovered", "series", kind)]
    assert "'flow'" in next(one["reason"] for one in events if "trouble" in one)
    table[200:800].ffill().fillna(0).to_csv(tmp_path / "new.csv", index=False)
    assert wetas("predict", model, f"--input={tmp_path / 'new.csv'}", "--exit_code", "--sensitivity=0") == 3


@pytest.mark.parametrize("packed", [False, True])
def test_no_row_is_lost_in_rotations_while_the_watcher_is_down(packed, model, tmp_path, capsys):
    log, flags = tmp_path / "log.csv", [model, f"--input={tmp_path / 'log.csv'}", f"--state={tmp_path / 'log.state'}"]
    log.write_text("".join([HEADER, *LINES[:200]]), encoding="utf-8")
    with watching(*flags, "--listen=0") as scrape:
        rows_read(scrape, 200)
        assert wetas("watch", *flags) == 1
    said = capsys.readouterr()
    assert "Another watcher" in said.err
    for age, name in enumerate(["log.csv.3", "log.csv.2", "log-2.csv", "log.csv.1", "log.csv"]):
        first = 300 * (age - (age > 2))
        content = "".join([HEADER, *(LINES[:50] if age == 2 else LINES[first : first + 300])]).encode()
        is_packed = packed and age < 2
        (path := tmp_path / (name + ".gz" * is_packed)).write_bytes(gzip.compress(content) if is_packed else content)
        os.utime(path, (age, age))
    with watching(*flags, "--listen=0") as scrape:
        assert not rows_read(scrape, 1200)["skipped_rows_total", "late"]
    found = closed([*map(json.loads, said.out.splitlines()), *printed(capsys)])
    assert found == expected()[: len(found)] and len(found) >= 3


def test_a_file_that_is_copied_and_emptied_under_its_writer_loses_no_row(model, tmp_path):
    with (log := tmp_path / "log.csv").open("wb", buffering=0) as writer:
        writer.write("".join([HEADER, *LINES[:200]]).encode())
        with watching(model, f"--input={log}", "--listen=0") as scrape:
            rows_read(scrape, 200)
            (tmp_path / "log.csv.1").write_bytes(log.read_bytes() + "".join(LINES[200:230]).encode())
            os.truncate(log, 0)
            writer.write("".join(LINES[230:400]).encode())
            assert not rows_read(scrape, 400)["skipped_rows_total", "bad"]


def test_series_that_are_gone_are_forgotten_and_no_id_repeats(tmp_path):
    core, events, sizes = Core(live_model()._model, Dialect()), [], []
    for day in range(24):
        rows = TABLE[:300].assign(time=TABLE.time[:300] + pd.Timedelta(days=day), host=f"pod{day % 20}")
        rows = pd.concat([rows, TABLE.assign(time=TABLE.time + pd.Timedelta(days=day), host="steady")])
        events += core.take(core.reader.read(rows, by_key=True), "")
        snapshots.write(tmp_path / "state", core.state, "")
        sizes.append((tmp_path / "state").stat().st_size)
    opened = [one["id"] for one in events if one["event"] == "open"]
    assert len(core.tracks) <= 6 and sizes[-1] < 1.2 * sizes[7] and len(set(opened)) == len(opened) > 24
    assert closed(events, "pod0")[0] == pytest.approx(expected()[0], abs=2)


def test_a_new_model_goes_on_from_the_same_row_and_ends_the_open_alerts(model, tmp_path, capsys):
    live_variant(trims=(1, 1)).save(tmp_path / "new")
    cut, log = expected()[1][1] + 30, tmp_path / "log.csv"
    for workdir, stop in ((model, cut), (f"--workdir={tmp_path / 'new'}", len(LINES))):
        log.write_text("".join([HEADER, *LINES[:stop]]), encoding="utf-8")
        with watching(workdir, f"--input={log}", f"--state={tmp_path / 'state'}", "--listen=0") as scrape:
            rows_read(scrape, stop)
    events = printed(capsys)
    assert [one["event"] for one in events if one["id"] == "log#2"] == ["open", "close"]
    opened = [(one["id"], one["start"]) for one in events if one["event"] == "open"]
    assert [name for name, _ in opened] == [f"log#{number + 1}" for number in range(len(expected()))]
    assert [start for _, start in opened] == pytest.approx([start for start, _ in expected()], abs=3)


def test_an_outage_opens_an_alert_while_it_lasts(tmp_path):
    plant = plants.Plant(0, "absent")
    plant.model.save(tmp_path / "model")
    table, _ = plant.log(1, faults=0, rows=200)
    table["time"] = pd.date_range(end=pd.Timestamp.now("UTC") - pd.Timedelta("15min"), periods=200, freq="min")
    table.to_csv(tmp_path / "log.csv", index=False)
    flags = f"--workdir={tmp_path / 'model'}", f"--input={tmp_path / 'log.csv'}", "--silence=200ms"
    with mock.patch("sys.stdout", io.StringIO()) as stdout, watching(*flags):
        until(lambda: '"open"' in stdout.getvalue())
    (event,) = (one for one in map(json.loads, stdout.getvalue().splitlines()) if one["event"] == "open")
    assert pd.Timestamp(event["start_time"]) - table.time.iloc[-1] <= pd.Timedelta("2min")
    assert event["ongoing"] and event["reason"].startswith("no row was written for 1")


@pytest.mark.parametrize("size", [7, 1200])
def test_segments_that_lie_close_together_are_one_alert(size):
    table = simulated.frame(12, 1, "none").drop(columns="alarm")
    for start in (300, 380, 460, 900):
        table.loc[start : start + 19, "temp °C"] += 4
    core = Core(live_model()._model, Dialect(), hold=WINDOW)
    events = [
        one
        for at in range(0, 1200, size)
        for one in core.take(core.reader.read(table[at : at + size], by_key=False), "a")
    ]
    events, (first, _, third, fourth) = events + core.close(), expected(table)
    assert [one["event"] for one in events] == ["open", "close"] * 2 and closed(events) == [
        (first[0], third[1]),
        fourth,
    ]

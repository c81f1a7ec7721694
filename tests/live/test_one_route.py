"""A whole file, its blocks and a stream in any chunks give the same points. All data is simulated."""

import dataclasses
import itertools
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from streams import read_path, reader_of

from wetas_jax.data.formats.discovery import File
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Dataset, Series
from wetas_jax.data.source import Dialect
from wetas_jax.data.time.rows import joined
from wetas_jax.live.stream import Core
from wetas_jax.live.text import Text
from wetas_jax.methods.fast.streaming import Windowing
from wetas_jax.predicting import blocks, long_files

COLUMNS = ("flow", "total", "level")


def random_log(rng):
    """Returns the text of a log in time order with a random choice of quirks, and the reading of its model."""
    count, step = int(rng.integers(150, 400)), int(rng.choice([60, 60, 20, 15]))
    table = pd.DataFrame(rng.normal(5, 1, (count, 3)).round(2), columns=COLUMNS)
    if is_counter := rng.random() < 0.5:
        table["total"] = (rng.choice([0, 1e9]) + (table["total"] * step).cumsum() % 20_000).round(2)
    table = table.mask(rng.random(table.shape) < rng.choice([0, 0.05]))
    table.loc[: rng.integers(12), "flow"] = np.nan
    table.loc[rng.integers(40, count, rng.choice([0, 4])), "level"] = -9999
    table.insert(0, "note", rng.choice(["", "fine", 'a "b",\nc\r\n\nd'], count, p=[0.6, 0.35, 0.05]))
    # Now and then, a row is lost or there is a long gap.
    seconds = step * np.where(np.arange(count) < 40, 1, rng.choice([1, 5, 300], count, p=[0.97, 0.02, 0.01])).cumsum()
    seconds -= seconds % rng.choice([1, 1, 3 * step])  # A coarse clock gives several rows one time.
    if (kind := rng.choice(["dates", "zone", "numbers", "none"])) != "none":
        dates = pd.Timestamp("2024-05-06", tz="Asia/Tokyo" if kind == "zone" else None) + pd.to_timedelta(seconds, "s")
        table.insert(0, "time", seconds if kind == "numbers" else dates)
    text = table.to_csv(
        index=False, sep=rng.choice([",", ";", "\t"]), lineterminator=(end := rng.choice(["\n", "\r\n"]))
    )
    lines = [line[:-1] if line[-1:] in ",;\t" and rng.random() < 0.5 else line for line in text.split(end)]
    reading = Reading({}, interval=60, dated=kind != "numbers", counters=["total"] * is_counter, counter_step=60)
    return end.join(lines), reading


@pytest.fixture(scope="module")
def model():
    values = np.random.default_rng(0).normal(5, 1, (200, 3)).astype(np.float32)
    return reader_of(Dataset("log", COLUMNS, 20, {"train": [Series("log", values)]}))


@pytest.fixture
def points(monkeypatch):
    """Collects the points that long files and streams give. They go no further, so nothing is scored."""
    found = []
    advance = mock.Mock(side_effect=lambda model, points, *_, **__: found.append(points) or [])
    windowing = mock.Mock(advance=advance, preview=lambda *_: [], take_remark=lambda: None)
    monkeypatch.setattr(Windowing, "begun", lambda *_, **__: windowing)
    monkeypatch.setattr(long_files._Pass, "_report", lambda *_: None)
    monkeypatch.setattr(long_files, "_WINDOWS_AT_ONCE", 0)
    monkeypatch.setattr("wetas_jax.live.stream.obstacle", lambda model: None)
    return found


@pytest.mark.parametrize("seed", range(24))
def test_a_file_its_blocks_and_a_stream_give_the_same_points(seed, model, points, tmp_path, monkeypatch):
    text, reading = random_log(rng := np.random.default_rng(seed))
    (path := tmp_path / "log.csv").write_bytes(data := text.encode(rng.choice(["utf-8", "utf-16"])))
    model = dataclasses.replace(model, reading=reading)
    pieces, _ = read_path(model, path, Dialect())

    def check():
        found = joined(points)
        assert_array_equal(found.values, np.concatenate([one.values for one in pieces]))
        assert_array_equal([found.first, found.stop], np.hstack([one.row_spans() for one in pieces]))
        if pieces[0].times is not None:
            times = [one.times.as_unit("s").asi8 if reading.dated else one.times for one in pieces]
            assert_array_equal(found.clock, np.concatenate(times))
        points.clear()

    monkeypatch.setattr(blocks, "_MOST_ROWS", int(rng.integers(35, 120)))
    options = long_files.Options(Dialect(), None, among_others=False, with_scores=False)
    assert long_files.find(model, "log", File(path.name, path), options, None)
    check()

    core, source = Core(model, Dialect()), Text("log", Dialect(), COLUMNS, None, is_at_start=True)
    cuts = [0, *np.sort(rng.integers(len(data), size=rng.choice([1, 5, 25]))), len(data)]
    for start, stop in itertools.pairwise(cuts):
        for rows in source.add(data[start:stop], is_last=stop == len(data)):
            core.take(core.reader.read(rows, by_key=False), "log")
    core.close()
    check()


def test_a_quotation_mark_that_is_never_closed_costs_one_row():
    lines = ["time,flow,note\n", *(f"{row},1.5,fine\n" for row in range(150))]
    lines[6], lines[130] = '5,1.5,"cut\n', "129,1.5,fine,surplus\n"
    source = Text("log", Dialect(), ["flow"], None, is_at_start=True)
    assert [len(rows) for rows in source.add("".join(lines[:20]).encode(), is_last=False)] == [5]
    assert source.unused.decode() == "".join(lines[6:20])
    parts = source.add("".join(lines[20:]).encode(), is_last=False)
    assert [part if isinstance(part, str) else len(part) for part in parts] == ['5,1.5,"cut', 123, lines[130][:-1], 20]


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_may_grow_by_one_byte_at_a_time(codec):
    data = 'time,temp °C,note\r\n1,1.5,"Tür\r\nzu"\r\n2,2.5\r\n'.encode(codec)
    source = Text("log", Dialect(), ["temp °C"], None, is_at_start=True)
    rows = pd.concat([part for byte in data for part in source.add(bytes([byte]), is_last=False)])
    assert rows["temp °C"].tolist() == [1.5, 2.5] and rows["note"].iloc[0].split() == ["Tür", "zu"]


@pytest.mark.parametrize("codec", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(codec):
    source = Text("log", Dialect(), ["flow"], None, is_at_start=True)
    lines = [
        b"site,flow\nBern,1.5\n",
        b"\x81\x8d\x8f\x90\x9d,2.5\n",
        *(f"{name},3.5\n".encode(codec) for name in ("Zürich", "Genève")),
    ]
    rows = pd.concat([part for line in lines for part in source.add(line, is_last=False)])
    assert rows["site"].tolist() == ["Bern", "\ufffd" * 5, "Zürich", "Genève"] and source.format.encoding == codec


def test_lines_that_come_singly_give_the_rows_of_a_backlog():
    notes = ["time,flow,note\n", "Total,9.5,\n", '"Sum",9.5,x\n', ",,\n", "restarted,,\n", '7,,"a,b"\n', "8,1.5\n"]
    lines = ["time,flow,note\n", *(f"{row},1.5,fine\n" for row in range(100)), *notes]
    tables = []
    for pieces in (lines, ["".join(lines)]):
        source = Text("log", Dialect(), ["flow"], None, is_at_start=True)
        rows = pd.concat([part for piece in pieces for part in source.add(piece.encode(), is_last=False)])
        tables.append(rows.to_csv(index=False))
    assert tables[0] == tables[1] and len(rows) == 102

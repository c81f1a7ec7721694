"""A stream gives the segments of `Segmenter.segments`, however its rows are divided. All data is simulated."""

import dataclasses
import json
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import simulated
from simulated import WINDOW
from streams import live_log, live_model, live_variant

from wetas_jax import Segmenter
from wetas_jax.data.source import Dialect
from wetas_jax.live import snapshots
from wetas_jax.live.alerts import Alerts
from wetas_jax.live.finder import Segment
from wetas_jax.live.sources import Bookmark, GrowingFile
from wetas_jax.live.stream import Core
from wetas_jax.live.text import Text
from wetas_jax.live.tracks import StreamState
from wetas_jax.methods.fast import references


def chunked(table, rng):
    sizes = rng.choice([1, 3, 20, 90, 400], len(table), p=[0.3, 0.3, 0.25, 0.1, 0.05])
    cuts = [0, *np.cumsum(sizes)[np.cumsum(sizes) < len(table)], len(table)]
    return [table[cuts[i] : cuts[i + 1]] for i in range(len(cuts) - 1)]


def closed(events):
    """The closed segments, after checking that each id is opened once and then ended once."""
    for one in {event["id"] for event in events if "trouble" not in event}:
        assert [event["event"] for event in events if event["id"] == one] in (["open", "close"], ["open", "cancel"])
    return [
        {name: event[name] for name in event.keys() - {"event", "id"}} for event in events if event["event"] == "close"
    ]


def expected(model, table, name="series"):
    found = model.segments(table, name=name)
    assert len(found) >= 3
    return found.astype({name: str for name in ("start_time", "end_time") if name in found}).to_dict("records")


@pytest.mark.parametrize(
    ("seed", "kind", "trims"), [(1, "series", (0, 0)), (2, "part", (-3, 2)), (3, "train", (2, -9)), (4, "part", (0, 0))]
)
def test_any_chunks_give_the_segments_of_the_whole_history(seed, kind, trims, monkeypatch):
    monkeypatch.setattr(references, "_HISTORY_VALUES", 0)  # A new series then forgets all but eight windows.
    model, table = live_variant(kind, trims), live_log(seed, 36 if seed == 4 else 14)
    table = table.drop(columns="time").to_numpy() if seed == 4 else table
    stream = model.stream()
    events = [event for rows in chunked(table, np.random.default_rng(seed)) for event in stream.update(rows)]
    assert closed(events + stream.close()) == expected(model, table)


def test_finer_rows_a_counter_and_a_clock_that_goes_back():
    model, table = live_variant(counters=["temp °C"], counter_step=60), simulated.frame(9, 5).drop(columns="alarm")
    table = table.loc[table.index.repeat(3)].reset_index(drop=True)
    times = pd.date_range("2024-10-26 20:00", periods=len(table), freq="20s", tz="Europe/Berlin").tz_localize(None)
    totals = (20 * table["temp °C"].clip(0)).cumsum()
    table = table.assign(time=times.astype(str), **{"temp °C": totals % 9000}).drop(range(1500, 1520))
    stream = model.stream()
    events = [event for rows in chunked(table, np.random.default_rng(5)) for event in stream.update(rows)]
    assert closed(events + stream.close()) == expected(model, table) and not stream.skipped


def test_a_column_names_the_series_and_an_alert_comes_early():
    tables = {name: simulated.frame(6, seed).drop(columns="alarm") for seed, name in enumerate("ab")}
    for table in tables.values():
        table.loc[230:280, "temp °C"] += 4
    mixed = pd.concat([table.assign(host=name) for name, table in tables.items()]).sort_values("time", kind="stable")
    stream, events, delays = live_model().stream(), [], []
    for first in range(0, 600, 10):
        events += (new := stream.update(mixed[2 * first : 2 * first + 20]))
        delays += [first + 10 - event["start"] for event in new if event["event"] == "open"]
    found = closed(events + stream.close())
    assert all(
        [one for one in found if one["series"] == name] == expected(live_model(), tables[name], name) for name in "ab"
    )
    assert np.median(delays) <= WINDOW / 4


@pytest.mark.parametrize(
    ("above_level", "found", "kinds"),
    [(3, [1, 0], ["open", None]), (0.2, [1, 0, 1, 0], [None] * 4), (0.2, [1, 1], [None, "open"])],
)
def test_a_faint_segment_opens_only_when_it_is_found_twice_in_a_row(above_level, found, kinds):
    model = live_model().stream()._core.model
    peak, drivers = model.marking["level"] + above_level, np.ones(model.scaler.width)
    segment = Segment(10, 12, 10, 12, np.nan, np.nan, peak, drivers, follows_gap=False)
    alerts, seen = Alerts(), []
    for count in found:
        outlook = SimpleNamespace(model=model, end=WINDOW, segments=lambda attributed, count=count: [segment] * count)
        seen.append(next((kind for kind, _ in alerts.update([], outlook, frontier=0)), None))
    assert seen == kinds


def test_late_repeated_and_misdated_rows_are_counted_and_keep_their_numbers():
    table = simulated.frame(9, 6).drop(columns="alarm")
    wrong = pd.concat([table[37:40], table[50:51].assign(time=pd.Timestamp("2034-01-01"))])
    stream = live_model().stream()
    events = (
        stream.update(pd.concat([table[:1].assign(time=table.time[:1].shift()), table[:40], wrong, table[40:]]))
        + stream.close()
    )
    assert stream.skipped == {"late": 2, "repeated": 1, "bad": 2}
    assert closed(events) == [
        one | {"start": one["start"] + 5, "end": one["end"] + 5} for one in expected(live_model(), table)
    ]


def test_the_state_is_bounded_and_a_copy_of_it_goes_on_alike(tmp_path, monkeypatch):
    monkeypatch.setattr(references, "_HISTORY_VALUES", 0)
    table, sizes = live_log(7, 60), []
    first = Core(model := live_variant("part")._model, Dialect())
    for rows in (table[:2540], table[2540:5540]):
        first.take(first.reader.read(rows, by_key=False), "log")
        snapshots.write(tmp_path / "state", first.state, "one")
        sizes.append((tmp_path / "state").stat().st_size)
    second = Core(model, Dialect(), snapshots.read(tmp_path / "state", StreamState)[0])
    ends = [core.take(core.reader.read(table[5540:], by_key=False), "log") + core.close() for core in (first, second)]
    assert ends[0] and ends[0] == ends[1] and sizes[1] < 1.5 * sizes[0]


@pytest.mark.parametrize(("version", "cause"), [(1, "development version"), (4, "newer wetas-jax")])
def test_a_state_of_another_version_is_refused_with_the_reason(tmp_path, monkeypatch, version, cause):
    with monkeypatch.context() as patched:
        patched.setattr(snapshots, "_VERSION", version)
        snapshots.write(tmp_path / "state", StreamState(), "one")
    with pytest.raises(ValueError, match=cause):
        snapshots.read(tmp_path / "state", StreamState)


def test_mistakes_are_named_and_take_no_row():
    with pytest.raises(ValueError, match=r"cannot follow live data.*--preset=fast"):
        Segmenter.load(Path(__file__).parents[1] / "saved_runs" / "v3" / "fast").stream()
    stream, table = live_model().stream(), simulated.frame(9, 6).drop(columns="alarm")
    with pytest.raises(ValueError, match="lacks the channel"):
        stream.update(table.drop(columns="flow"))
    with pytest.raises(ValueError, match="'oops' is not a number"):
        stream.update(table[:5].assign(flow=["1", "2", "oops", "3", "4"]))
    assert closed(stream.update(table[:0]) + stream.update(table) + stream.close()) == expected(live_model(), table)


def test_text_in_a_channel_that_the_model_ignores_costs_no_row():
    model, table = live_model()._model, simulated.frame(1)
    pooled = model.scaler.pooled._replace(spread=np.array([1, np.inf, 1], np.float32))
    reader = Core(dataclasses.replace(model, scaler=dataclasses.replace(model.scaler, pooled=pooled)), Dialect()).reader
    (chunk,) = reader.read(table.assign(level="ERR"), by_key=False)
    np.testing.assert_allclose(chunk.values[:, ::2], table[["flow", "temp °C"]], rtol=1e-6)


def test_the_order_of_dates_is_learned_only_from_dates_that_show_it():
    reader, row = Core(live_model()._model, Dialect()).reader, simulated.frame(1)[:1]

    def day(text):
        (chunk,) = reader.read(row.assign(time=f"{text} 10:00"), by_key=False)
        return chunk.calendar.spell(chunk.clock[0])[:10]

    assert day("03/03/2025") == "2025-03-03"
    with pytest.raises(ValueError, match="--date_order"):
        day("03/04/2025")
    assert [day("03/31/2025"), day("04/01/2025")] == ["2025-03-31", "2025-04-01"]


@pytest.mark.parametrize(("encoding", "options"), [("utf-16", {"sep": "\t"}), ("cp1252", {"sep": ";", "decimal": ","})])
def test_a_file_is_followed_through_half_lines_rotation_and_truncation(tmp_path, encoding, options):
    table, path = simulated.frame(1).drop(columns="alarm"), tmp_path / "log.csv"
    parts = [table[at : at + 25].to_csv(index=False, **options).encode(encoding) for at in (0, 25, 50)]
    source, text, frames = (
        GrowingFile(path, Bookmark()),
        Text("log", Dialect(), table.columns[1:], None, is_at_start=True),
        [],
    )

    def drain():
        while any(block := source.read(0)):
            frames.extend(text.add(block.data, is_last=block.is_last))

    for piece in (parts[0][:9], parts[0][9:301], parts[0][301:-40]):
        with path.open("ab") as file:
            file.write(piece)
        drain()
    with path.rename(tmp_path / "log.csv.1").open("ab") as file:
        file.write(parts[0][-40:])
    for part in parts[1:]:
        path.write_bytes(part)
        drain()
    reader = Core(live_model()._model, Dialect()).reader
    values = np.concatenate([reader.read(frame, by_key=False)[0].values for frame in frames])
    np.testing.assert_allclose(values, table.iloc[:75, 1:], rtol=1e-6)


def test_a_killed_watcher_resumes_after_a_rotation_and_skips_bad_lines(tmp_path):
    table, path = simulated.frame(16, 8).drop(columns="alarm"), tmp_path / "pump.csv"
    wanted = [one | {"start": one["start"] + 3, "end": one["end"] + 3} for one in expected(live_model(), table, "pump")]
    header, *lines = table.to_csv(index=False).splitlines(keepends=True)
    lines[20:20] = ["garbage\n", lines[20].replace(",", ",x", 1), "12345,1,1,1\n"]
    live_model().save(tmp_path / "model")
    command = [sys.executable, "-m", "wetas_jax.watch", f"--workdir={tmp_path / 'model'}", f"--input={path}"]

    def watch(until, stop):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        with subprocess.Popen([*command, f"--state={tmp_path / 'state'}", "--silence=1s"], **options) as process:
            said = [next(line for line in process.stderr if until in line)]
            process.send_signal(stop)
            return [json.loads(line) for line in process.stdout], "".join([*said, *process.stderr])

    path.write_text("".join([header, *lines[:700], lines[700][:11]]), encoding="utf-8")
    before, _ = watch("'pump' has fallen silent", signal.SIGKILL)
    with path.rename(tmp_path / "pump.csv.1").open("a", encoding="utf-8") as file:
        file.writelines([lines[700][11:], *lines[701:900]])
    path.write_text("".join([header, *lines[900:]]), encoding="utf-8")
    after, said = watch("fallen silent", signal.SIGTERM)
    events = list({(event["id"], event["event"]): event for event in before + after if "trouble" not in event}.values())
    ended = {event["id"] for event in events if event["event"] != "open"}
    assert before and closed([event for event in events if event["id"] in ended]) == wanted[: len(ended)]
    assert len(ended) >= 4 and "1603 row(s) of 1 series; skipped 3 bad row(s)" in said

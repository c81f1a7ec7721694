"""Measures streams and watchers: their speed, their memory, their recovery and their alerts."""

import json
import math
import select
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wetas_dtw.benchmark.timing import peak_memory
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.data.formats.discovery import files_in
from wetas_jax.data.formats.registry import open_frames
from wetas_jax.data.source import Dialect
from wetas_jax.live.stream import Core, Stream
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.prediction_input import inputs_for, read_memory
from wetas_jax.runs.segment_table import segment_table
from wetas_jax.study.benchmarks.commands import measured, scratch, simulated_log
from wetas_jax.study.benchmarks.options import Options
from wetas_jax.training.model import Model

_CHANNELS = 20
_WINDOW = 100
_SERIES = 1000
_SPACING = 1000  # The rows between two anomalies, on average.
_MOST_WINDOWS = 800  # Of all files together. Each file gives its first windows.


def measure_stream(options: Options) -> dict[str, Any]:
    """A stream's time for a row of each of many series, its memory over a long one, and a watcher that is killed."""
    with scratch() as folder:
        _log(0, 30_000).to_csv(data := folder / "log.csv", index=False)
        run = folder / "run"
        measured(
            "-m", "wetas_jax.train", f"--data={data}", "--label_column=label", f"--window={_WINDOW}", f"--workdir={run}"
        )
        model = open_model(run)
        results = {"peak_mb_by_rows": _memory(model), "seconds_for_a_row_of_each_series": _rounds(model)}
        return results | {"watcher": _killed(run, folder, 2 * options.kills)}


def _log(first: int, rows: int) -> pd.DataFrame:
    values = simulated_log(rows, _CHANNELS, _SPACING, first).astype(float).round(3)
    table = pd.DataFrame(values, columns=[*(f"sensor{i}" for i in range(_CHANNELS)), "label"])
    return table.assign(time=np.datetime64("2025-01-01T00:00:00") + np.arange(first, first + rows))


def _memory(model: Model) -> dict[int, float | None]:
    stream, peaks, rows = Stream(model, Dialect()), {}, 10_000
    for first in range(0, 1_000_000, rows):
        stream.update(_log(first, rows))
        if (first + rows) % 250_000 == 0:
            peaks[first + rows] = peak_memory()
    return peaks


def _rounds(model: Model) -> dict[str, float]:
    """Each row is a DataFrame in a call of its own. The rounds include the one in which a window becomes complete."""
    stream, table, rounds = Stream(model, Dialect()), _log(1, 20 * _SERIES + 4 * _WINDOW), []
    times, first = table["time"].to_numpy(), 7 * _WINDOW // 3
    for series in range(_SERIES):
        stream.update(table[20 * series :][:first].assign(time=times[:first]), series=str(series))
    for row in range(first, first + _WINDOW // 5):
        rows = [table[20 * series + row :][:1].assign(time=times[row]) for series in range(_SERIES)]
        start = time.perf_counter()
        for series, one in enumerate(rows):
            stream.update(one, series=str(series))
        rounds.append(time.perf_counter() - start)
    return {"median": round(float(np.median(rounds)), 2), "longest": round(max(rounds), 2)}


def _killed(run: Path, folder: Path, kills: int) -> dict[str, Any]:
    """Each watcher has a backlog that keeps it busy. It is killed at a random moment after it has resumed."""
    table, path, rng, printed = _log(2, 3000 * (kills + 1)), folder / "live.csv", np.random.default_rng(0), b""
    text = table.to_csv(index=False).encode()
    flags = [f"--workdir={run}", f"--input={path}", f"--state={folder / 'state'}", "--silence=2s"]
    for number, part in enumerate(np.array_split(np.frombuffer(text, np.uint8), kills + 1)):
        with path.open("ab") as file:
            file.write(part.tobytes())
        command = [sys.executable, "-m", "wetas_jax.watch", *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert process.stdout and process.stderr
            if number < kills:
                select.select([process.stderr if number else process.stdout], [], [])
                time.sleep(rng.uniform(0, 2.5))
            else:
                next(line for line in process.stderr if b"silent" in line)
            process.kill()
            printed += process.communicate()[0]
    events = [one for one in map(json.loads, printed.splitlines()) if "trouble" not in one]
    distinct = {(one["id"], one["event"]): one for one in events}
    wanted = [one for one in Stream(open_model(run), Dialect()).update(table) if one["event"] == "close"]
    closed = {(one["start"], one["end"]) for one in events if one["event"] == "close"}
    return {
        "kills": kills,
        "segments": len(wanted),
        "segments_lost": len({(one["start"], one["end"]) for one in wanted} - closed),
        "ended_without_an_open": sum((name, "open") not in distinct for name, _ in distinct),
        "events_repeated": len(events) - len(distinct),
        "repeats_that_differ": sum(one != distinct[one["id"], one["event"]] for one in events),
    }


def measure_alerts(options: Options) -> dict[str, Any]:
    """Replays tables through a stream, and measures how early its alerts open and how many it takes back."""
    if not (options.workdir and options.data):
        raise InputError("Pass --workdir, the folder of a run, and --data, the tables to replay.")
    model, events, equal = open_model(existing(options.workdir)), [], 0
    tables = _tables(existing(options.data), model.window)
    for name, table in tables.items():
        events += (own := _replayed(model, name, table))
        inputs = inputs_for(model, read_memory(model, {name: table}, Dialect())[0])
        whole = segment_table(model, inputs, model.predict(inputs))[["start", "end", "score"]].to_numpy().tolist()
        equal += whole == [[one["start"], one["end"], one["score"]] for one in own if one["event"] == "close"]
    opened = {one["id"]: one["seen"] for one in events if one["event"] == "open"}
    delays = [(opened[one["id"]] - one["start"]) / model.window for one in events if one["event"] == "close"]
    return {
        "series": len(tables),
        "series_equal_to_predict": equal,
        "opened": len(opened),
        "share_cancelled": round(1 - len(delays) / len(opened), 3) if opened else None,
        "median_delay_in_windows": round(float(np.median(delays)), 3) if delays else None,
    }


def _tables(root: Path, window: int) -> dict[str, pd.DataFrame]:
    with files_in(root) as files:
        rows, tables = math.ceil(_MOST_WINDOWS / len(files)) * window, {}
        for file in files:
            frames = open_frames(file, Dialect())
            table = pd.concat(frames.chunks(set(), []))[:rows]
            tables[file.series_name] = table if frames.has_header else table.set_axis(range(table.shape[1]), axis=1)
    return tables


def _replayed(model: Model, name: str, table: pd.DataFrame) -> list[dict[str, Any]]:
    """The events of rows that come one at a time. `seen` is the number of rows that the stream had by then."""
    core, events = Core(model, Dialect()), []
    (whole,) = core.reader.read(table, by_key=False)
    for row in range(len(table)):
        one = whole._replace(values=whole.values[row : row + 1], clock=whole.clock[row : row + 1])
        events += [event | {"seen": row + 1} for event in core.take([one], name)]
    return events + [event | {"seen": len(table)} for event in core.close()]

"""Measures a watcher as an operator runs it, on simulated data: for a year, for a large fleet, and under kills."""

import contextlib
import http.server
import io
import json
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from wetas_dtw.benchmark.timing import peak_memory
from wetas_jax.data.source import Dialect
from wetas_jax.live import snapshots
from wetas_jax.live.delivery.receivers import Webhook
from wetas_jax.live.stream import Core
from wetas_jax.live.watcher import Options as Following
from wetas_jax.live.watcher import Watcher
from wetas_jax.runs.opening import open_model
from wetas_jax.study.benchmarks.commands import measured, scratch, simulated_log
from wetas_jax.study.benchmarks.options import Options
from wetas_jax.training.model import Model

_CHANNELS = 20
_WINDOW = 100
_WEEK = 168  # There is a row every hour.
_FLEET = 200
_LARGE_FLEET = 1000


class Receiver(http.server.ThreadingHTTPServer):
    """A webhook on loopback that keeps what it takes. It refuses everything while `is_down()`."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.events, self.is_down = f"http://127.0.0.1:{self.server_port}", list[Any](), lambda: False
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, *_: object) -> None:
        """A watcher may be killed in the middle of a request."""


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        receiver, event = cast(Receiver, self.server), json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if not (is_down := receiver.is_down()):
            receiver.events.append(event)
        self.send_response(503 if is_down else 200)
        self.end_headers()

    def log_message(self, *_: object) -> None:
        """It keeps no log."""


def measure_operation(options: Options) -> dict[str, Any]:
    with scratch() as folder:
        _log(0, 30_000, 0).to_csv(data := folder / "log.csv", index=False)
        flags = f"--data={data}", "--label_column=label", f"--window={_WINDOW}", f"--workdir={(run := folder / 'run')}"
        measured("-m", "wetas_jax.train", *flags)
        return {
            "by_week": _year(model := open_model(run), folder),
            "seconds_for_a_row_of_each_series": _rounds(model, folder),
            "delivery": _killed(run, folder, 2 * options.kills),
        }


def _log(seed: int, rows: int, first: int, series: int = 1) -> pd.DataFrame:
    values = simulated_log(rows * series, _CHANNELS, 1000, seed).astype(float).round(3)
    table = pd.DataFrame(values, columns=[*(f"sensor{i}" for i in range(_CHANNELS)), "label"])
    hours = np.tile(np.arange(first, first + rows), series).astype("timedelta64[h]")
    return table.assign(time=np.datetime64("2025-01-01T00:00:00") + hours)


def _year(model: Model, folder: Path) -> dict[int, dict[str, Any]]:
    """Each week, a tenth of the series are replaced by new ones."""
    core, figures = Core(model, Dialect(), hold=model.window), {}
    for week in range(1, 53):
        hosts = [f"host{number}" for number in np.arange(_FLEET) + week * _FLEET // 10]
        table = _log(week, _WEEK, week * _WEEK, _FLEET).assign(host=np.repeat(hosts, _WEEK))
        core.take(core.reader.read(table, by_key=True), "")
        if week % 13 == 0:
            snapshots.write(folder / "year", core.state, "")
            figures[week] = {"state_mb": round((folder / "year").stat().st_size / 1e6, 1), "peak_mb": peak_memory()}
    return figures


def _rounds(model: Model, folder: Path) -> dict[str, float]:
    """A watcher with a state and a webhook follows one file. The time runs from the write until the metrics show it."""
    first, rounds = 7 * _WINDOW // 3, _WINDOW // 2
    table = _log(1, first + rounds, 0, _LARGE_FLEET).assign(host=np.arange(_LARGE_FLEET).repeat(first + rounds))
    steps = [one for _, one in table.groupby("time")]
    pd.concat(steps[:first]).to_csv(path := folder / "fleet.csv", index=False)
    with Receiver() as receiver, contextlib.redirect_stdout(io.StringIO()):
        options = Following(
            path, None, folder / "fleet", None, listen=("127.0.0.1", 0), receivers=[Webhook(receiver.url)]
        )
        watcher, seconds = Watcher(model, Dialect(), options._replace(hold=model.window)), []
        exporter = watcher.exporter
        assert exporter
        (thread := threading.Thread(target=watcher.run)).start()
        for count, text in enumerate(["", *(one.to_csv(index=False, header=False) for one in steps[first:])], first):
            start = time.monotonic()
            with path.open("a", encoding="utf-8") as file:
                file.write(text)
            while sum(one.rows for one in exporter.figures.series.values()) < count * _LARGE_FLEET:
                time.sleep(0.02)
            seconds.append(time.monotonic() - start)
        watcher.stop()
        thread.join()
    return {pick.__name__: round(float(pick(seconds[1:])), 2) for pick in (np.median, np.mean, np.max)}


def _killed(run: Path, folder: Path, kills: int) -> dict[str, int]:
    """The receiver is down for one second in three, and each watcher is killed at a random moment."""
    table, path, rng = _log(2, 3000 * (kills + 1), 0), folder / "live.csv", np.random.default_rng(0)
    core = Core(model := open_model(run), Dialect(), hold=model.window)
    wanted = core.take(core.reader.read(table, by_key=False), "live")
    path.touch()
    with Receiver() as receiver, path.open("ab", buffering=0) as log:
        receiver.is_down = lambda: time.monotonic() % 3 < 1
        flags = [f"--workdir={run}", f"--input={path}", f"--state={folder / 'state'}", f"--webhook={receiver.url}"]
        for number, part in enumerate(
            np.array_split(np.frombuffer(table.to_csv(index=False).encode(), np.uint8), kills + 1)
        ):
            with subprocess.Popen(
                [sys.executable, "-m", "wetas_jax.watch", *flags], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            ) as process:
                assert process.stderr
                while not (process.stderr.readline() if number else (folder / "state").exists()):
                    time.sleep(0.05)
                log.write(part.tobytes())
                time.sleep(rng.uniform(0, 1.5) if number < kills else 20)
                process.kill()
    arrived = {(one["start"], one["end"]) for one in receiver.events if one["event"] == "close"}
    by_id = pd.DataFrame(receiver.events).groupby("id")["event"].agg(list)
    return {
        "kills": kills,
        "events": len(receiver.events),
        "repeated": len(receiver.events) - sum(len(set(kinds)) for kinds in by_id),
        "segments_lost": sum((one["start"], one["end"]) not in arrived for one in wanted if one["event"] == "close"),
        "alerts_out_of_order": sum(kinds[0] != "open" or kinds != sorted(kinds, key="open".__ne__) for kinds in by_id),
    }

"""A watcher resumes from the states that earlier releases wrote. The files are never written again.

Each archive holds a state, its simulated log with the rows that came later, and the events that the release gave.
"""

import dataclasses
import json
import os
import time
import zipfile
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from mock_prometheus import ORIGIN, Prometheus
from streams import live_log

from wetas_jax.data.source import Dialect, Remote
from wetas_jax.live import snapshots, sources
from wetas_jax.live.stream import Core
from wetas_jax.live.watcher import Options, Watcher, WatcherState
from wetas_jax.runs.opening import open_model

SAVED = Path(__file__).parents[1] / "saved_runs"


def unpacked(name, folder):
    """Returns the model of a stored case, and the events that its release gave."""
    zipfile.ZipFile(SAVED / "watchers" / f"{name}.zip").extractall(folder)
    case, model = json.loads((folder / "case.json").read_text()), open_model(SAVED / "v4" / "fast")
    known = {} if case["scaling"] == "part" else model.scaler.known
    scaler = dataclasses.replace(model.scaler, kind=case["scaling"], known=known)
    reading = dataclasses.replace(model.reading, **case["reading"])
    events = [pytest.approx(event, abs=1e-3) for event in case["events"]]
    return dataclasses.replace(model, scaler=scaler, reading=reading), events


def watch(model, options):
    """Runs a watcher until it would wait for its file to grow. Standard input is empty, and so ends the stream."""
    with open(os.devnull) as empty, mock.patch("sys.stdin", empty):
        watcher = Watcher(model, Dialect(), options)
        with mock.patch.object(sources, "time", mock.Mock(wraps=time, sleep=lambda _: watcher.stop())):
            watcher.run()


def printed(capsys):
    """The events without the reasons, which no earlier release gave."""
    events = map(json.loads, capsys.readouterr().out.splitlines())
    return [{name: value for name, value in one.items() if name != "reason"} for one in events]


@pytest.mark.parametrize("name", ["2-fleet", "2-counter", "2-untimed", "2-zoned", "3-fleet"])
def test_a_stored_state_gives_the_events_of_its_release(name, tmp_path, capsys):
    model, events = unpacked(name, tmp_path)
    for path in (tmp_path / "log", None):
        watch(model, Options(path, None, tmp_path / "state", None))
    assert printed(capsys) == events


def test_a_stored_state_goes_on_polling_prometheus(tmp_path, capsys):
    model, events = unpacked("2-prometheus", tmp_path)
    table = pd.read_csv(tmp_path / "log")
    results = {f"q{place}": [({"instance": "a"}, table[name].to_numpy())] for place, name in enumerate(table)}
    with Prometheus(results, len(table)) as server:
        query, end = [f"{name}=q{place}" for place, name in enumerate(table)], str(ORIGIN + 60 * (len(table) - 1))
        watch(model, Options(None, None, tmp_path / "state", None, Remote(server.url, query, end=end)))
    assert printed(capsys) == events


def test_a_state_from_before_faint_segments_waited_goes_on(tmp_path):
    """The file holds only the series of a stream, after the first 800 rows of the log. The test adds the rest."""
    with zipfile.ZipFile(SAVED / "watcher-2.state") as old, zipfile.ZipFile(tmp_path / "state", "w") as new:
        header = json.loads(old.read("state.json"))
        tally = {"dict": {"counts": {"dict": {}}}}
        header["state"] = {"dict": {"core": [header["state"], tally, {"dict": {}}]}}
        assert "_last_expected" not in json.dumps(header)
        new.writestr("state.json", json.dumps(header))
        new.writestr("arrays", old.read("arrays"))
    model, table = open_model(SAVED / "v4" / "fast"), live_log(3, 14)
    state = snapshots.read(tmp_path / "state", WatcherState)[0].stream
    whole, resumed = Core(model, Dialect()), Core(model, Dialect(), state)
    whole.take(whole.reader.read(table[:800], by_key=False), "log")
    ends = [core.take(core.reader.read(table[800:], by_key=False), "log") + core.close() for core in (whole, resumed)]
    spans = [[(one["id"], one["event"], one["start"], one["end"]) for one in events] for events in ends]
    assert spans[0] and spans[0] == spans[1]

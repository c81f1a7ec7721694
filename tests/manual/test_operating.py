"""Follows docs/operating.md on a simulated log, with a webhook on loopback. The test stands in for systemd."""

import configparser
import contextlib
import io
import json
import re
import shlex
import subprocess
from pathlib import Path

import pandas as pd
import simulated
from mock_prometheus import until, watching, wetas
from pages import blocks, commands

from wetas_jax.data.series import runs
from wetas_jax.study.benchmarks.operation import Receiver

PAGE = "docs/operating.md"
LOG = simulated.frame(190)
FAULTS = runs(LOG.alarm.to_numpy())


def grow(rows):
    """Appends to the log up to this row, and lists its faults so far."""
    done = len(pd.read_csv("pump.csv")) if Path("pump.csv").exists() else 0
    LOG.drop(columns="alarm")[done:rows].to_csv("pump.csv", mode="a", header=not done, index=False)
    starts, stops = FAULTS[FAULTS[:, 1] < rows].T
    times = {"start": LOG.time.to_numpy()[starts - 3], "end": LOG.time.to_numpy()[stops + 3]}
    pd.DataFrame(times).assign(cause="heat", note="fan off").to_csv("incidents.csv", index=False)


def run(command):
    program, *words = command.words
    if program != "wetas":
        return subprocess.run(command.words, check=True)
    with contextlib.redirect_stdout(text := io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)):
        assert wetas(*words, *["--epochs=3", f"--window={simulated.WINDOW}"] * (words[0] == "train")) == 0
    return text.buffer.getvalue()


def test_the_cycle_from_a_service_to_its_next_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, link, predict, again, evaluate, relink, restart = commands(PAGE)
    (unit := configparser.ConfigParser()).read_string(*blocks(PAGE, "ini"))
    _, name, *flags = shlex.split(unit["Service"]["ExecStart"])
    assert name == "watch" and restart.words == ("systemctl", "restart", "wetas")
    grow(14_000)
    run(first)
    run(link)
    with Receiver() as receiver:

        def serve(*ends):
            with watching(*flags, "--listen=0") as scrape:
                for rows in ends:
                    grow(rows)
                    until(lambda rows=rows: scrape().get(("rows_total", "pump")) == rows)
                until(lambda: not scrape()["undelivered_events", "webhook"])

        monkeypatch.setenv(blocks(PAGE, "text")[0].partition("=")[0], receiver.url)
        serve(14_000, 15_000)
        message = r"Anomaly in pump \(from .*\): temp °C is .*, usually .*\. Kind: heat\. Resembles: .*: fan off\."
        assert receiver.events[0]["start"] > 14_000 and re.fullmatch(message, receiver.events[0]["text"])
        segments = pd.read_csv(io.BytesIO(run(predict)))
        segments[["series", "start", "end"]][-3:].assign(label="anomaly").to_csv("reviewed.csv", index=False)
        run(again)
        serve(18_000)
        with contextlib.redirect_stdout(said := io.StringIO()):
            status = wetas(*evaluate.words[1:])
        figures = json.loads(said.getvalue())
        assert status == 2 * (figures["model"]["estimated_f1"] < figures["against"]["estimated_f1"])
        assert figures["rows_trained_on"] == 15_000 and figures["model"]["incidents_caught"] == 9
        run(relink)
        serve(19_000)
    opened = [one for one in receiver.events if one["event"] == "open"]
    starts = [one["start"] for one in opened]
    assert Path("runs/current").resolve().name == "april" and starts == sorted(starts) and starts[-1] > 18_000
    assert len({one["id"] for one in opened}) == len(opened) <= 15

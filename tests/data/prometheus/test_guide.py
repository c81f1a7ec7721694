"""Follows docs/prometheus.md against a real server, which is backfilled with simulated hosts."""

import contextlib
import io
import json
import os
import re
import shutil
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated
from mock_prometheus import until, watching, wetas

from wetas_jax.data.series import runs

PAGE = (Path(__file__).parents[3] / "docs" / "prometheus.md").read_text(encoding="utf-8")
HOSTS = ("web-1:9100", "web-2:9100")


def backfill(header):
    """Writes the hosts' past and their incidents. The first host runs short of memory 25 minutes before now."""
    tables = [simulated.frame(38, seed) for seed in range(len(HOSTS))]
    tables[0].loc[len(tables[0]) - 25 :, "temp °C"] += 4
    times = 60 * (int(time.time()) // 60 + np.arange(-len(tables[0]), 0))
    metrics = {
        'node_cpu_seconds_total{cpu="0",mode="idle",': lambda table: (30 + 5 * table.flow).cumsum(),
        "node_load1{": lambda table: 5 + table.level,
        "node_memory_MemAvailable_bytes{": lambda table: 8e9 - 1e9 * table["temp °C"],
    }
    lines = [
        f'{metric}instance="{host}"}} {value} {moment}\n'
        for metric, values in metrics.items()
        for host, table in zip(HOSTS, tables, strict=True)
        for moment, value in zip(times, values(table), strict=True)
    ]
    Path("past.txt").write_text("".join([*lines, "# EOF\n"]))
    command = "promtool tsdb create-blocks-from --max-block-duration=200h openmetrics past.txt data"
    subprocess.run(command.split(), check=True, capture_output=True)
    dates = pd.to_datetime(times, unit="s").strftime("%Y-%m-%dT%H:%MZ")
    incidents = [
        f"{host},{dates[start - 2]},{dates[stop + 1]}\n"
        for host, table in zip(HOSTS, tables, strict=True)
        for start, stop in runs(table.alarm.to_numpy())
    ]
    Path("incidents.csv").write_text("".join([f"{header}\n", *incidents]))


def commands(script):
    """The arguments that the shell gives to each `wetas` in a script."""
    recorder = 'wetas() { printf "%s\\t" "$@"; echo; }\n'
    said = subprocess.run(["bash", "-ec", recorder + script], check=True, capture_output=True, text=True).stdout
    return [line.split("\t")[:-1] for line in said.splitlines()]


def fetch(url):
    with contextlib.suppress(OSError), urllib.request.urlopen(url, timeout=60) as answer:
        return answer.read()


def test_the_guide_leads_from_a_query_to_a_firing_alert(tmp_path, monkeypatch, capsys):
    if not (shutil.which("prometheus") and shutil.which("promtool")) and not os.environ.get("WETAS_REQUIRE_PROMETHEUS"):
        pytest.skip("prometheus and promtool are not installed; Debian's package prometheus brings them")
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        server, port = f"127.0.0.1:{first.getsockname()[1]}", str(second.getsockname()[1])
    # Only the ports and the intervals differ from the page, and training is cut short.
    page = re.sub("localhost:9090|9464", lambda old: port if old[0] == "9464" else server, PAGE)
    blocks = re.findall(r"```\w+\n(.*?)```", page.replace("interval: 15s", "interval: 250ms"), re.DOTALL)
    incidents, training, using, configuration, rules = blocks
    inspect, train, predict, watch = commands(training + using)
    backfill(incidents.splitlines()[0])
    Path("prometheus.yml").write_text(configuration)
    Path("wetas.rules.yml").write_text(rules)
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={server}"]
    with subprocess.Popen(["prometheus", "--log.level=error", *flags]) as process:
        try:
            until(lambda: process.poll() is not None or fetch(f"http://{server}/-/ready"))
            assert wetas(*inspect) == 0
            overview = capsys.readouterr().out
            assert all(host in overview for host in HOSTS)
            assert "'cpu', 'node_load1', 'node_memory_MemAvailable_bytes'" in overview
            assert wetas(*train, "--epochs=3") == 0 and json.loads(capsys.readouterr().out)["dataset"] == "prometheus"
            assert wetas(*predict) == 0
            assert set(pd.read_csv(io.StringIO(capsys.readouterr().out)).series) == set(HOSTS)

            def firing():
                alerts = json.loads(fetch(f"http://{server}/api/v1/alerts"))["data"]["alerts"]
                return [one["annotations"] for one in alerts if one["state"] == "firing"]

            assert not firing()
            with watching(*watch[1:]) as scrape:
                until(lambda: scrape().get(("last_row_timestamp_seconds", HOSTS[0]), 0) > time.time() - 300)
                until(lambda: firing() == [{"summary": "web-1:9100 has an anomaly."}], pause=0.2)
            last = [one for one in map(json.loads, capsys.readouterr().out.splitlines()) if one["series"] == HOSTS[0]][
                -1
            ]
            assert last["event"] == "open" and last["channels"].startswith("node_memory_MemAvailable_bytes")
        finally:
            process.kill()

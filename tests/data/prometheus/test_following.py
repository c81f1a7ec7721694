"""Training, predicting and watching against a mock of Prometheus, and the watcher's metrics. All data is simulated."""

import io
import json
import shutil
import socket
import time
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import simulated
from mock_prometheus import ORIGIN, Prometheus, error, scraped, until, watching, wetas

from wetas_jax.data.series import runs
from wetas_jax.live.metrics import Exporter, Figures, SeriesFigures
from wetas_jax.runs import resumable
from wetas_jax.watch import _address

TABLE = simulated.frame(80)
CHANNELS = {"flow": "flow", "level": "level", "temp °C": "rate(heat[5m])"}
TRAINED = 6000  # Training reads this many minutes.


def results(**hosts):
    """Each host has the same values, apart from the minutes that are given for it, in which it is absent."""
    return {
        query: [
            ({"instance": host} | ({"__name__": name} if name == query else {}), values)
            for host, absent in hosts.items()
            for values in [np.ma.masked_where(np.isin(TABLE.index, absent), TABLE[name])]
        ]
        for name, query in CHANNELS.items()
    }


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A run without --workdir and with a relative range. It is interrupted, and resumed when the clock has moved."""
    folder, train = tmp_path_factory.mktemp("prometheus"), resumable.train
    spans = runs(TABLE.alarm[:TRAINED].to_numpy())
    lines = [f"{TABLE.time[start - 1]}Z,{TABLE.time[stop]}Z\n" for start, stop in spans]
    (folder / "incidents.csv").write_text("".join(["start,end\n", *lines]))
    flags = ["--query=flow", "--query=level", "--query=temp °C=rate(heat[5m])", "--start=5d", "--labels=incidents.csv"]
    with Prometheus(results(a=[]), TRAINED) as server, pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        flags += [f"--prometheus={server.url.replace('//', '//me:hunter2@')}", "--window=100", "--epochs=3"]
        patch.setattr(resumable, "train", mock.Mock(side_effect=SystemExit(143)))
        assert wetas("train", *flags) == 143
        server.complete(TRAINED + 500)
        patch.setattr(resumable, "train", train)
        assert wetas("train", *flags) == 0
        (run,) = (folder / "runs").iterdir()
        patch.setattr(resumable, "train", mock.Mock(side_effect=SystemExit(143)))
        assert wetas("train", *flags, f"--workdir={run}") == 0  # It is the same run, and is not trained again.
    return run


def printed(capsys):
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def predicted(capsys, *flags):
    assert wetas("predict", *flags) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    return sorted(zip(found.series, found.start_time, found.end_time, strict=True))


def closed(events):
    """The closed segments, after checking that each id is opened once and then ended once."""
    for one in {event["id"] for event in events if "trouble" not in event}:
        assert [event["event"] for event in events if event["id"] == one] in (["open", "close"], ["open", "cancel"])
    return sorted((one["series"], one["start_time"], one["end_time"]) for one in events if one["event"] == "close")


def reached(scrape, minute, series="a"):
    """Waits until the watcher has read all the steps before this minute, and returns its metrics."""
    last = ORIGIN + 60 * (minute - 1)
    return until(lambda: (found := scrape()).get(("last_row_timestamp_seconds", series)) == last and found)


def test_a_resumed_run_keeps_its_times_and_stores_no_password(trained):
    config = json.loads((trained / "config.json").read_text())
    assert config["span"][1:] == [1000 * (ORIGIN + 60 * (TRAINED - 1)), 60_000] and config["start"] == "5d"
    assert config["prometheus"].startswith("http://127.0.0.1:")
    assert not any(b"hunter2" in path.read_bytes() for path in trained.rglob("*") if path.is_file())


def test_a_watcher_outlasts_an_outage_and_a_restart_and_finds_what_predict_finds(trained, tmp_path, capsys, caplog):
    with Prometheus(results(a=[], new=range(6160, 6500)), 6000) as server:
        flags = [f"--workdir={trained}", f"--prometheus={server.url}"]
        kept = [*flags, f"--state={tmp_path / 'state'}"]
        with watching(*kept, "--listen=0") as scrape:
            history = reached(scrape, 6000)
            assert history["rows_total", "a"] == 800 and history["events_total", "a", "close"] >= 1
            assert history["last_open_timestamp_seconds", "a"] == 0
            server.fault = lambda asked: (503, "Service Unavailable")
            until(lambda: not scrape()["source_up",])
            server.complete(6200)
            server.fault = lambda asked: None
            before = reached(scrape, 6200)
            assert before["source_up",] == before["silent", "new"] == before["open_alerts", "a"] == 1
            assert before["silent", "a"] == before["open_alerts", "new"] == 0
            assert before["last_open_timestamp_seconds", "a"] == pytest.approx(time.time(), abs=120)
        server.fault = lambda asked: (503, "Service Unavailable")
        with watching(*kept, "--listen=:0") as scrape:
            assert until(lambda: not (found := scrape())["source_up",] and found) == before | {("source_up",): 0}
        server.fault = lambda asked: None
        server.complete(7000)
        assert wetas("watch", *kept, f"--end={ORIGIN + 60 * 6999}") == 0
        found = closed(printed(capsys))
        assert found == predicted(capsys, *flags, f"--start={ORIGIN + 60 * 5200}") and len(found) >= 8
    assert all(one in caplog.text for one in ("will catch up", "'new' has fallen silent", "'new' has rows again"))


@pytest.mark.parametrize("partial", [{"warnings": ["a store did not answer"]}, {"isPartial": True}])
def test_neither_a_partial_answer_nor_a_jump_of_the_clock_loses_a_step(partial, trained):
    with Prometheus(results(a=range(6000, 7000)), 6000) as server:
        flags = f"--workdir={trained}", f"--prometheus={server.url}", "--start=10min", "--listen=0"
        with watching(*flags) as scrape:
            reached(scrape, 6000)
            server.complete(6900)
            until(lambda: scrape()["silent", "a"])
            empty = {"status": "success", "data": {"result": []}} | partial
            server.fault, server.results = lambda asked: "start" in asked and (200, empty), results(a=[])
            server.complete(6100)
            until(lambda: not scrape()["source_up",])
            server.fault = lambda asked: None
            assert reached(scrape, 6100)["rows_total", "a"] == 9 + 100


def test_a_step_at_which_the_query_fails_holds_up_no_later_one(trained, caplog):
    with Prometheus(results(a=[]), 6000) as server:
        flags = [f"--workdir={trained}", f"--prometheus={server.url}", "--start=10min", "--series=pump", "--listen=0"]
        with watching(*flags) as scrape:
            reached(scrape, 6000, "pump")
            bad, failure = ORIGIN + 60 * 6002, error(422, "execution", "found duplicate series")
            server.fault = lambda one: float(one.get("start", 0)) <= bad <= float(one.get("end", 0)) and failure
            server.complete(6005)
            found = reached(scrape, 6005, "pump")
    assert (found["failed_steps_total",], found["rows_total", "pump"], found["source_up",]) == (1, 9 + 4, 1)
    assert "found duplicate series" in caplog.text


def test_a_new_host_with_missing_values_and_without_one_channel_is_read_alike_by_both(trained, capsys, caplog):
    answers = results(b=[], c=[])
    answers["level"].pop()
    answers["flow"][0][1][5700:5720], answers["flow"][1][1][5800] = np.nan, np.inf
    with Prometheus(answers, 6000) as server:
        flags = [f"--workdir={trained}", f"--prometheus={server.url}", "--start=10h", f"--end={ORIGIN + 60 * 5999}"]
        assert wetas("watch", *flags) == 0
        found = closed(printed(capsys))
        assert found == predicted(capsys, "--accept_partial", *flags) and {one[0] for one in found} == {"b", "c"}
    assert "'c' had no value in 'level'" in caplog.text


def test_a_file_has_metrics_too_and_a_new_sensitivity_ends_the_open_alerts_properly(trained, tmp_path, capsys, caplog):
    path, table = tmp_path / "a.csv", TABLE[5800:6200].drop(columns="alarm").copy()
    path.write_text(table.to_csv(index=False) + "garbage\n", encoding="utf-8")
    flags = [f"--workdir={trained}", f"--state={tmp_path / 'state'}"]
    with watching(*flags, f"--input={path}", "--listen=0") as scrape:
        found = reached(scrape, 6200)
    assert found["open_alerts", "a"] == found["skipped_rows_total", "bad"] == found["events_total", "a", "close"] == 1
    shutil.copy(tmp_path / "state", tmp_path / "copy")
    path.write_text(TABLE[6200:6600].drop(columns="alarm").to_csv(index=False), encoding="utf-8")
    before, ends = printed(capsys), {}
    for sensitivity, state in ((0.5, "copy"), (0, "state")):
        with path.open() as piped, mock.patch("sys.stdin", piped):
            again = [f"--state={tmp_path / state}", f"--sensitivity={sensitivity}", "--input=-", "--series=a"]
            assert wetas("watch", flags[0], *again) == 0
        ends[sensitivity] = closed(before + printed(capsys))
    assert ends[0][0] == ends[0.5][0] and ends[0] != ends[0.5] and "was 0.5 and is now 0" in caplog.text
    with Prometheus() as server:
        assert wetas("watch", *flags, f"--prometheus={server.url}") == 1
    assert "the state of a watcher that followed a log" in capsys.readouterr().err


def test_a_watcher_that_cannot_start_says_why(trained, capsys):
    with Prometheus(results(a=[]), 6000) as server, socket.create_server(("127.0.0.1", 0)) as taken:
        flags = [f"--workdir={trained}", f"--prometheus={server.url}"]
        for flag, message in (
            (f"--listen={taken.getsockname()[1]}", "Address already in use. Stop what listens there"),
            ("--listen=http://localhost", "give a port such as 9464"),
            ("--query=flow", "needs the channel(s) 'level', 'temp °C'"),
            (f"--prometheus={server.url}/grafana", "does not answer like Prometheus"),
        ):
            assert wetas("watch", *flags, flag) == 1 and message in capsys.readouterr().err


def test_metrics_are_on_loopback_unless_a_host_is_given():
    addresses = [_address(text) for text in ("9464", ":9464", "0.0.0.0:80", "[::1]:80")]
    assert addresses == [("127.0.0.1", 9464), ("127.0.0.1", 9464), ("0.0.0.0", 80), ("::1", 80)]


def test_a_name_stays_text_in_a_label():
    name = 'pump"} 1\nwetas_silent{series="é\\'
    one = SeriesFigures(open_alerts=1, score=0.25, rows=3, events={}, last_row=np.nan, last_open=0, is_silent=False)
    exporter = Exporter("127.0.0.1", 0, Figures({name: one, "\udcff": one._replace(score=np.nan)}, {}, 0, True, [], {}))
    try:
        found = scraped(exporter.url)
    finally:
        exporter.close()
    assert {key[1:]: value for key, value in found.items() if key[0] == "score"} == {(name,): 0.25}
    assert {key[1] for key in found if key[0] == "silent"} == {name, "\\udcff"}

"""Events reach a webhook and a real Alertmanager, both on loopback. All data is simulated."""

import json
import os
import shutil
import socket
import subprocess
import urllib.request
from unittest import mock

import pytest
import simulated
from mock_prometheus import until, watching, wetas
from streams import live_model

from wetas_jax.live import watcher
from wetas_jax.live.delivery import courier, receivers
from wetas_jax.live.delivery.outbox import Outbox
from wetas_jax.study.benchmarks.operation import Receiver

TABLE = simulated.frame(16, 1, "none").drop(columns="alarm")
for start in (150, 480, 1000):
    TABLE.loc[start : start + 39, "temp °C"] += 4
HEADER, *LINES = TABLE.to_csv(index=False).splitlines(keepends=True)


@pytest.fixture
def flags(tmp_path, monkeypatch):
    """The log's history has a fault that is over, and ends within the second."""
    monkeypatch.setattr(courier, "_LONGEST_PAUSE", 0.05)
    monkeypatch.setattr(watcher, "_GRACE", 0.2)
    live_model().save(tmp_path / "model")
    (tmp_path / "log.csv").write_text("".join([HEADER, *LINES[:510]]), encoding="utf-8")
    return [
        f"--workdir={tmp_path / 'model'}",
        f"--input={tmp_path / 'log.csv'}",
        f"--state={tmp_path / 'state'}",
        "--listen=0",
    ]


def append(folder, lines):
    with (folder / "log.csv").open("a", encoding="utf-8") as file:
        file.writelines(lines)


def test_events_outlast_a_receiver_that_is_down_and_a_restart_and_no_secret_is_kept(
    flags, tmp_path, monkeypatch, capsys, caplog
):
    with Receiver() as receiver:
        monkeypatch.setenv("WETAS_WEBHOOK_URL", f"{receiver.url}/hunter2")
        monkeypatch.setenv("WETAS_WEBHOOK_TOKEN", "hunter2")
        with watching(*flags) as scrape:
            until(lambda: receiver.events)
            receiver.is_down = lambda: True
            append(tmp_path, LINES[510:])
            until(lambda: scrape()["undelivered_events", "webhook"] == 3 and "status 503" in caplog.text)
        receiver.is_down = lambda: False
        with watching(*flags) as scrape:
            until(lambda: not scrape()["undelivered_events", "webhook"])
    printed = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [(one["id"], one["event"]) for one in receiver.events] == [
        (f"log#{n}", kind) for n in (2, 3) for kind in ("open", "close")
    ]
    assert receiver.events == [one for one in printed if one["id"] != "log#1"] != printed
    assert all(one["reason"].startswith("temp °C is") and one["reason"] in one["text"] for one in receiver.events)
    assert not any(b"hunter2" in path.read_bytes() for path in tmp_path.glob("state*")) and "hunter2" not in caplog.text


def test_a_watcher_that_stops_with_an_error_says_so_and_undelivered_events_are_an_error(
    flags, tmp_path, monkeypatch, capsys
):
    with Receiver() as receiver:
        append(tmp_path, [HEADER.replace("flow", "flux"), *LINES[510:520]])
        assert wetas("watch", *flags, f"--webhook={receiver.url}") == 1
        assert [one["trouble"] for one in receiver.events] == ["stopped"] and "'flow'" in receiver.events[0]["text"]
    monkeypatch.setattr(watcher, "_PATIENCE", 0.2)
    (tmp_path / "piped").write_text("".join([HEADER, *LINES]), encoding="utf-8")
    with (tmp_path / "piped").open() as file, mock.patch("sys.stdin", file):
        assert wetas("watch", flags[0], "--input=-", f"--webhook={receiver.url}") == 1
    assert "6 event(s) could not be delivered" in capsys.readouterr().err


def test_a_restart_queues_no_event_twice_and_a_rejected_one_holds_up_only_its_own_alert(tmp_path):
    events = [{"event": kind, "id": name} for name in "ab" for kind in ("open", "close")]
    Outbox(tmp_path / "outbox", ["webhook"]).add(events[:2], 2)
    sent, receiver = [], mock.Mock(kind="webhook", repeats_after=0)

    def send(letters):
        if letters[0].event == events[0]:
            raise receivers.RejectedError
        sent.append(letters[0].event)

    receiver.send, carrier = send, courier.Courier(tmp_path / "outbox", [receiver])
    carrier.outbox.add(events, 4)
    carrier.start()
    assert carrier.finish(lambda: 0.3) == 2 and sent == events[2:]


def test_a_name_cannot_mention_or_link_in_a_chat():
    text = receivers.with_text({"event": "open", "series": "<!channel> @all [a](b)", "reason": "x & y"})["text"]
    assert not any(part in text for part in ("<", "@all", "](", " & ")) and "channel" in text


def test_alertmanager_keeps_an_alert_firing_and_resolves_it(flags, tmp_path, monkeypatch):
    if not shutil.which("prometheus-alertmanager") and not os.environ.get("WETAS_REQUIRE_PROMETHEUS"):
        pytest.skip("Debian's package prometheus-alertmanager is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    monkeypatch.setattr(receivers.Alertmanager, "repeats_after", 0.2)

    def alerts():
        try:
            with urllib.request.urlopen(f"http://{address}/api/v2/alerts", timeout=60) as answer:
                return json.load(answer)
        except OSError:
            return None

    with Receiver() as person, watching(*flags, f"--alertmanager=http://{address}"):
        route = {"receiver": "person", "group_by": ["id"], "group_wait": "0s", "group_interval": "1s"}
        settings = {"route": route, "receivers": [{"name": "person", "webhook_configs": [{"url": person.url}]}]}
        (tmp_path / "settings.yml").write_text(json.dumps(settings))
        options = [
            "--config.file=settings.yml",
            "--storage.path=data",
            "--cluster.listen-address=",
            "--log.level=error",
        ]
        with subprocess.Popen(
            ["prometheus-alertmanager", *options, f"--web.listen-address={address}"], cwd=tmp_path
        ) as server:
            try:
                (first,) = until(alerts)
                assert first["labels"] == {"alertname": "WetasAnomaly", "series": "log", "id": "log#2"}
                (again,) = until(lambda: (found := alerts())[0]["endsAt"] > first["endsAt"] and person.events and found)
                assert again["startsAt"] == first["startsAt"] and "temp °C is" in again["annotations"]["summary"]
                append(tmp_path, LINES[510:900])
                until(lambda: alerts() == [] and len(person.events) > 1)
            finally:
                server.kill()
    assert [one["status"] for one in person.events] == ["firing", "resolved"]

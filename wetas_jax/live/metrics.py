"""What a watcher knows about each series beside its events, and the server from which Prometheus scrapes it."""

import dataclasses
import errno
import logging
import math
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import prometheus_client
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from wetas_jax.base.errors import InputError
from wetas_jax.live.stream import Core
from wetas_jax.live.troubles import Event

_LOG = logging.getLogger(__name__)
EVENTS = ("open", "close", "cancel")
SKIPPED = ("bad", "late", "repeated")
# Maps a field of `SeriesFigures` to the name and the help text of the gauge that serves it.
_GAUGES = {
    "open_alerts": ("wetas_open_alerts", "The number of the series' segments that have opened and not yet ended."),
    "score": ("wetas_score", "The score of the series' newest point, from 0 to 1."),
    "last_open": ("wetas_last_open_timestamp_seconds", "When the watcher last opened an alert, or 0 if it never did."),
    "last_row": ("wetas_last_row_timestamp_seconds", "The time of the series' last row."),
    "is_silent": ("wetas_silent", "1 if the series has had no row for --silence, and otherwise 0."),
}


class SeriesFigures(NamedTuple):
    open_alerts: int
    score: float  # The newest point's score, or NaN before the series has one.
    rows: int
    events: dict[str, int]
    last_row: float  # The time of the last row in seconds since 1970, or NaN if that is not known.
    last_open: float  # When the last alert opened, in seconds since 1970, or 0 if none has.
    is_silent: bool


class Figures(NamedTuple):
    """A snapshot of the watcher's metrics. No later row changes it, so another thread may read it."""

    series: dict[str, SeriesFigures]
    skipped: dict[str, int]
    failed_steps: int
    is_source_up: bool
    troubles: list[tuple[str, str]]  # The series and the kind of each current one.
    undelivered: dict[str, int]  # The number of events that wait for each receiver.


@dataclasses.dataclass
class Status:
    """What /metrics reports. Times are in seconds since 1970, and each dictionary has an entry for each series."""

    last_rows: dict[str, float] = dataclasses.field(default_factory=dict)
    last_opens: dict[str, float] = dataclasses.field(default_factory=dict)
    events: dict[str, dict[str, int]] = dataclasses.field(default_factory=dict)
    failed_steps: int = 0

    def count(self, events: Iterable[Event], *, is_history: bool) -> None:
        """Counts the events, and notes when each series last opened an alert. Alerts in the history set no time."""
        for event in (one for one in events if one["event"] in EVENTS):
            self.events.setdefault(event["series"], dict.fromkeys(EVENTS, 0))[event["event"]] += 1
            if event["event"] == "open" and not is_history:
                self.last_opens[event["series"]] = time.time()

    def forget(self, name: str) -> None:
        for entries in (self.last_rows, self.last_opens, self.events):
            entries.pop(name, None)

    def figures(self, core: Core, undelivered: dict[str, int], *, is_source_up: bool) -> Figures:
        troubles = [(one["series"], one["trouble"]) for one in core.state.troubles]
        series = {
            name: SeriesFigures(
                open_alerts=len(track.announced()) if track.pages else len(track.alerts.open),
                score=track.score,
                rows=track.count,
                events=dict.fromkeys(EVENTS, 0) | self.events.get(name, {}),
                last_row=self.last_rows.get(name, math.nan),
                last_open=self.last_opens.get(name, 0.0),
                is_silent="silent" in core.state.troubles.current.get(name, ()),
            )
            for name, track in core.tracks.items()
        }
        return Figures(
            series,
            dict.fromkeys(SKIPPED, 0) | core.state.skipped,
            self.failed_steps,
            is_source_up,
            troubles,
            undelivered,
        )


class Exporter(Collector):
    """The server of /metrics. The watcher replaces `figures` as it goes, and the server's threads only read them."""

    def __init__(self, host: str, port: int, figures: Figures) -> None:
        self.figures, registry = figures, prometheus_client.CollectorRegistry()
        registry.register(self)
        shown = f"[{host}]" if ":" in host else host
        try:
            self._server, _ = prometheus_client.start_http_server(port, host, registry)
        except (OSError, UnicodeError) as error:
            is_taken = getattr(error, "errno", None) == errno.EADDRINUSE
            remedy = "Stop what listens there, or pass" if is_taken else "Pass an address of this machine and"
            raise InputError(
                f"Cannot serve metrics at {shown}:{port}: {getattr(error, 'strerror', None) or error}. {remedy} "
                "another port to --listen."
            ) from error
        self.url = f"http://{shown}:{self._server.server_port}/metrics"
        _LOG.info("serving %s", self.url)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def collect(self) -> Iterator[Metric]:
        figures = self.figures
        series = {_label(name): one for name, one in figures.series.items()}
        for field, (title, text) in _GAUGES.items():
            gauge = GaugeMetricFamily(title, text, labels=["series"])
            for name, one in series.items():
                if not math.isnan(value := float(getattr(one, field))):
                    gauge.add_metric([name], value)
            yield gauge
        rows = CounterMetricFamily("wetas_rows", "The series' rows, including skipped ones.", labels=["series"])
        events = CounterMetricFamily("wetas_events", "The series' events, by their kind.", labels=["series", "event"])
        skipped = CounterMetricFamily("wetas_skipped_rows", "The skipped rows, by the reason.", labels=["reason"])
        for name, one in series.items():
            rows.add_metric([name], one.rows)
            for kind, count in one.events.items():
                events.add_metric([name, kind], count)
        for reason, count in figures.skipped.items():
            skipped.add_metric([reason], count)
        troubles = GaugeMetricFamily(
            "wetas_trouble", "1 while a series cannot be judged.", labels=["series", "trouble"]
        )
        for name, kind in figures.troubles:
            troubles.add_metric([_label(name), kind], 1)
        waiting = GaugeMetricFamily("wetas_undelivered_events", "The events that wait to be sent.", labels=["receiver"])
        for receiver, count in figures.undelivered.items():
            waiting.add_metric([receiver], count)
        yield from (rows, events, skipped, troubles, waiting)
        yield CounterMetricFamily("wetas_failed_steps", "The steps at which a query failed.", figures.failed_steps)
        yield GaugeMetricFamily("wetas_source_up", "0 while queries fail, and otherwise 1.", figures.is_source_up)


def _label(name: str) -> str:
    """A file's name may hold bytes that are not valid UTF-8, but a label must be valid UTF-8."""
    return name.encode(errors="backslashreplace").decode()

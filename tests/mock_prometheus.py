"""A small stand-in for Prometheus' HTTP API on loopback, and helpers that run commands and watchers in this process."""

import contextlib
import http.server
import importlib
import inspect
import json
import threading
import time
import urllib.parse
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
from absl import flags
from prometheus_client.parser import text_string_to_metric_families

from wetas_jax import cli
from wetas_jax.live.watcher import Watcher

ORIGIN = 1_710_115_200  # The time of the first sample, which is 2024-03-11 00:00 UTC. There is one every minute.


def error(status, kind, text):
    return status, {"status": "error", "errorType": kind, "error": text}


class Prometheus(http.server.ThreadingHTTPServer):
    """`results` maps a query to pairs of labels and values. A masked value is a sample that does not exist.

    `fault` sees each request's parameters first. It may return a status, a body and headers to answer with.
    """

    def __init__(self, results=None, minutes=0, prefix=""):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.results, self.prefix, self.fault = results or {}, prefix, lambda asked: None
        self.url, self.asked, self.authorizations = f"http://127.0.0.1:{self.server_port}{prefix}", [], []
        self.tenants = []
        self.complete(minutes)
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def complete(self, minutes):
        """Sets the clock so that this many steps are older than the default --delay, and one more is younger."""
        self.now = ORIGIN + 60 * minutes + 29.9

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that has timed out no longer reads its answer."""

    def answer(self, path, asked):
        if path == f"{self.prefix}/api/v1/query" and asked["query"] == "time()":
            return 200, {"status": "success", "data": {"resultType": "scalar", "result": [self.now, str(self.now)]}}
        if path != f"{self.prefix}/api/v1/query_range":
            return 404, "404 page not found"
        times = np.arange(float(asked["start"]), float(asked["end"]) + 1e-4, float(asked["step"]))
        if len(times) > 11_001:
            return error(400, "bad_data", "exceeded maximum resolution of 11,000 points per timeseries.")
        self.asked.append((asked["query"], times))
        result, minutes = [], ((times - ORIGIN) // 60).astype(int)
        for labels, values in self.results.get(asked["query"], []):
            exists = np.isin(minutes, np.flatnonzero(~np.ma.getmaskarray(values)))
            cells = np.ma.getdata(values)[minutes[exists]].tolist()
            texts = [str(one).replace("nan", "NaN").replace("inf", "+Inf") for one in cells]
            if texts:
                result.append({"metric": labels, "values": list(zip(times[exists].tolist(), texts, strict=True))})
        return 200, {"status": "success", "data": {"resultType": "matrix", "result": result}}


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        path, _, text = self.path.partition("?")
        asked = dict(urllib.parse.parse_qsl(text or self.rfile.read(int(self.headers["Content-Length"])).decode()))
        self.server.authorizations.append(self.headers["Authorization"])
        self.server.tenants.append(self.headers["X-Scope-OrgID"])
        status, body, *headers = self.server.fault(asked) or self.server.answer(path, asked)
        self.send_response(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        for part in body if inspect.isgenerator(body) else [body if isinstance(body, str) else json.dumps(body)]:
            self.wfile.write(part.encode())

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass


def wetas(name, *arguments):
    """Runs a command without the cost of a new process, and returns its status."""
    fresh = {"FLAGS": flags.FlagValues(), "_GROUPS": {}, "_ALIASES": {}, "_log_to_stderr": lambda: None}
    with mock.patch.multiple(cli, **fresh), mock.patch("sys.argv", ["wetas", *map(str, arguments)]):
        try:
            importlib.import_module(f"wetas_jax.{name}").command()
        except SystemExit as end:
            return end.code


@contextlib.contextmanager
def watching(*arguments):
    """Runs `wetas watch` in a thread for as long as the block lasts, and yields a function that scrapes it."""
    watchers, run = [], Watcher.run

    def scrape():
        assert not ending.done(), ending.result()
        return scraped(watchers[0].exporter.url)

    with ThreadPoolExecutor(1) as pool, mock.patch.object(Watcher, "run", lambda one: watchers.append(one) or run(one)):
        ending = pool.submit(wetas, "watch", *arguments)
        until(lambda: watchers or ending.done())
        try:
            yield scrape
        finally:
            for watcher in watchers:
                watcher.stop()
    assert ending.result() == 0


def scraped(url):
    """The value of each metric, by its name without the prefix, its series, and any other label."""
    with urllib.request.urlopen(url, timeout=60) as answer:
        samples = [one for family in text_string_to_metric_families(answer.read().decode()) for one in family.samples]
    return {
        (one.name.removeprefix("wetas_"), *(one.labels[name] for name in sorted(one.labels, reverse=True))): one.value
        for one in samples
    }


def until(condition, pause=0.05):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition was never met"
        time.sleep(pause)
    return result

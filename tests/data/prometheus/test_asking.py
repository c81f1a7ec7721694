"""How Prometheus is asked, and how its results become series and channels. All data is simulated."""

import base64
import dataclasses
import socket
import time
import urllib.parse

import numpy as np
import pandas as pd
import pytest
from mock_prometheus import ORIGIN, Prometheus, error, wetas

from wetas_jax.base.errors import InputError
from wetas_jax.data import own
from wetas_jax.data.loading import own_files
from wetas_jax.data.prometheus import fetching, spans
from wetas_jax.data.prometheus.client import TOKEN_VARIABLE
from wetas_jax.data.prometheus.naming import Naming
from wetas_jax.data.prometheus.queries import Queries
from wetas_jax.data.source import Dialect, Remote, Source

NOISE = np.random.default_rng(0).normal(size=30_000).round(3)
SPAN = spans.Span(1000 * ORIGIN, 1000 * (ORIGIN + 99 * 60), 60_000)


def result(name, offset=0, first=0, stop=100, **labels):
    values = np.ma.masked_where(np.arange(stop) < first, NOISE[:stop] + offset)
    return ({"__name__": name} if name else {}) | labels, values


def source(url, *queries, series_column=None, **flags):
    remote = Remote(url, queries or ("q",), **{"start": str(ORIGIN)} | flags)
    return Source(remote=remote, dialect=Dialect(series_column=series_column))


def read(url, *queries, **flags):
    with own_files(source(url, *queries, **flags)) as (_, root, files, as_read, queried):
        loaded = own.read(root, files, as_read, None)
    return loaded._replace(reading=dataclasses.replace(loaded.reading, prometheus=queried))


def levels(table):
    """By series and channel, the offsets of the results that it was filled from, in time order."""
    noise = NOISE[(table.time - pd.Timestamp(ORIGIN, unit="s", tz="UTC")) // pd.Timedelta("1min")]
    offsets = table.drop(columns=["time", "series"]).sub(noise, axis=0).round()
    return {
        name: {one: own[one].dropna().unique().tolist() for one in own} for name, own in offsets.groupby(table.series)
    }


def named(results, *queries, **flags):
    with (
        Prometheus(results, 100) as server,
        fetching.for_training(source(server.url, *queries, **flags)) as (path, kept),
    ):
        return pd.read_parquet(path), kept


def for_model(results, naming, usual):
    with Prometheus({"q": results}, 100) as server:
        queries = Queries(Remote(server.url, ["q"]))
        with fetching.for_model(queries, SPAN, naming, usual) as path:
            return levels(pd.read_parquet(path))


@pytest.mark.parametrize("refusal", [None, "samples", "chunks", "timeout"])
def test_a_long_range_is_read_in_pieces_on_one_grid_and_without_the_newest_step(refusal):
    faults = {
        "samples": error(422, "execution", "query processing would load too many samples into memory in query"),
        "chunks": error(422, "execution", "the query exceeded the maximum number of chunks (limit: 2000000 chunks)"),
        "timeout": error(503, "timeout", "query timed out in expression evaluation"),
    }
    with Prometheus({"q": [result("flow", stop=30_000)]}, 25_000, "/team/prom") as server:
        server.fault = lambda one: float(one.get("end", 0)) - float(one.get("start", 0)) > 3e5 and faults.get(refusal)
        (series,) = read(f"{server.url}/api/v1/", start=str(ORIGIN - 59)).series
    np.testing.assert_array_equal(np.concatenate([times for _, times in server.asked]), ORIGIN + 60 * np.arange(25_000))
    np.testing.assert_allclose(series.values[:, 0], NOISE[:25_000], rtol=1e-6)
    assert series.times[0] == pd.Timestamp("2024-03-11", tz="UTC") and len(server.asked) < 12


@pytest.mark.parametrize(
    ("text", "zone", "hours_ago"),
    [
        ("now", None, 0),
        ("90m", None, 1.5),
        ("now-1w", None, 168),
        ("-2d", None, 48),
        ("2024-03-10", None, 24),
        ("2024-03-10 12:00", "Europe/Berlin", 13),
        ("2024-03-10T12:00:00-05:00", "Europe/Berlin", 7),
        (str(ORIGIN - 3600), None, 1),
    ],
)
def test_the_spellings_of_a_time(text, zone, hours_ago):
    assert spans.moment("start", text, 1000 * ORIGIN, zone) == 1000 * (ORIGIN - 3600 * hours_ago)


@pytest.mark.parametrize(
    ("results", "series_column", "expected"),
    [
        pytest.param([result("", 1)], None, {"prometheus": {"value": [1]}}, id="a scalar"),
        pytest.param([result("time", 1, instance="a", job="x")], None, {"a": {"time (metric)": [1]}}, id="one host"),
        pytest.param(
            [result("web", 1, instance="a"), result("db", 2, instance="b")],
            None,
            {"prometheus": {"db": [2], "web": [1]}},
            id="machines that share no metric",
        ),
        pytest.param(
            [result("heat", 1, instance="gateway", machine="m"), result("heat", 2, instance="gateway", machine="n")],
            None,
            {"m": {"heat": [1]}, "n": {"heat": [2]}},
            id="one exporter for several machines",
        ),
        pytest.param(
            [result("heat", 1, instance="a"), result("heat", 2, 40, instance="b"), result("outside", 3)],
            None,
            {"a": {"heat": [1], "outside": [3]}, "b": {"heat": [2], "outside": [3]}},
            id="a metric that all series share",
        ),
        pytest.param(
            [
                result("free", 1, instance="a", device="sda", mount="/"),
                result("free", 2, instance="a", device="sdb", mount="/var"),
                result("free", 3, instance="b", device="vda", mount="/"),
                result("free", 4, 90, instance="b", device="vdb", mount="/var"),
            ],
            None,
            {
                "a": {"free{mount=/}": [1], "free{mount=/var}": [2]},
                "b": {"free{mount=/}": [3], "free{mount=/var}": [4]},
            },
            id="two labels that say the same",
        ),
        pytest.param(
            [result("heap", 1, 0, 55, pod="p", version="1"), result("heap", 2, 50, pod="p", version="2")],
            None,
            {"p": {"heap": [1, 2]}},
            id="a label that changes",
        ),
        pytest.param(
            [result("", 1, zone="eu", service="pay"), result("", 2, zone="us", service="pay")],
            "service,zone",
            {"pay/eu": {"value": [1]}, "pay/us": {"value": [2]}},
            id="chosen labels",
        ),
    ],
)
def test_results_become_series_and_channels(results, series_column, expected):
    assert levels(named({"q": results}, series_column=series_column)[0]) == expected


def test_a_later_answer_gets_the_names_of_training(caplog):
    results = [result("http", 1, instance="a", code=code, method="GET") for code in ("200", "500")]
    table, kept = named({"q": [*results, result("load", 2, instance="a")]})
    naming = Naming.of_model(channels := list(table)[2:], kept)
    later = [result("http", 3, instance="new", code=code, method="GET") for code in ("200", "404")]
    later += [result("http", 4, instance="new", code="200", method="DELETE"), result("load", 5, instance="new", v="2")]
    found = for_model(later, naming, dict.fromkeys(channels, 1e6))["new"]
    assert found["http{code=200}"] == [3] and found["load"] == [5] and min(found["http{code=500}"]) > 9e5
    assert "left out 'http{code=404}'" in caplog.text and "Several results fill" in caplog.text
    with pytest.raises(InputError, match=r"'a' had no value in 'load'.*--accept_partial"):
        for_model([*later, results[0]], naming, dict.fromkeys(channels, 0))
    with pytest.raises(InputError, match=r"needs the channel\(s\) 'load'.*--query='load=EXPR'"):
        for_model(later[:2], naming, dict.fromkeys(channels, 0))
    with pytest.raises(InputError, match="No result has the label 'instance'"):
        for_model([result("load")], naming, {"load": 0})


@pytest.mark.parametrize("channels", [["cpu{mode=idle}", "cpu{mode=user}"], ["idle", "user"]])
def test_a_model_from_files_finds_its_channels(channels):
    results = [result("cpu", 1, instance="a", mode="idle"), result("cpu", 2, instance="a", mode="user")]
    found = for_model(results, Naming.of_model(channels, None), dict.fromkeys(channels, 0))
    assert found == {"a": {channels[0]: [1], channels[1]: [2]}}


def test_named_queries_missing_values_a_stale_series_and_warnings(caplog):
    long, (labels, values) = 'rate(x{a="b,c"}[5m]) == 1' + " " * 3000 + "+ 0", result("", instance="a")
    values[[10, 11]], values[40:60] = [np.nan, np.inf], np.ma.masked
    results = {long: [(labels, values)], "y >= 0": [(labels | {"__name__": "quality"}, values + 1)]}
    warned = {"status": "success", "data": {"resultType": "matrix", "result": []}, "warnings": ["store 2 is down"]}
    with Prometheus(results, 100) as server:
        server.fault = lambda asked: asked["query"] == "idle" and (200, warned)
        with pytest.raises(InputError, match=r"only a part of the answer: 'store 2 is down'.*--accept_partial"):
            read(server.url, "y >= 0", "idle")
        with caplog.at_level("INFO"):
            loaded = read(server.url, f"rate={long}", "y >= 0", "idle", accept_partial=True)
        del warned["warnings"]
        with pytest.raises(InputError, match=r"returned nothing for 'idle'.*--accept_partial"):
            read(server.url, "y >= 0", "idle")
        warned["isPartial"] = True
        with pytest.raises(InputError, match="only a part"):
            read(server.url, "idle")
    kept = [*range(10), 9, 9, *range(12, 40), *range(60, 100)]
    np.testing.assert_allclose(loaded.series[0].values, NOISE[kept, None] + [0, 1], atol=1e-6)
    assert loaded.columns == ("rate", "quality") and "store 2 is down" in caplog.text
    assert "returned nothing for 'idle'" in caplog.text


def matrix(*results):
    return 200, {"status": "success", "data": {"resultType": "matrix", "result": results}}


@pytest.mark.parametrize(
    ("answer", "tries", "message"),
    [
        (error(400, "bad_data", "1:4: parse error"), 1, "Prometheus refuses 'q': '1:4: parse error'"),
        (error(422, "execution", "many-to-many matching"), 1, "could not evaluate 'q': 'many-to-many matching'"),
        (error(422, "execution", "too many samples"), 4, "too large.*too many samples"),
        (error(503, "timeout", "query timed out"), 4, "query timed out.*--timeout"),
        ((503, "Service Unavailable"), 4, r"unavailable \(status 503\)"),
        ((401, ""), 1, TOKEN_VARIABLE),
        ((404, "404 page not found"), 1, "does not answer like Prometheus.*404"),
        ((200, "<html>Sign in</html>"), 1, "does not answer like Prometheus.*Sign in"),
        (matrix({"metric": {}, "values": [[1]]}), 1, "does not answer like Prometheus"),
        (matrix({"metric": {}, "histograms": [[ORIGIN, {"count": "1"}]]}), 1, "histogram_quantile"),
        (matrix({"metric": {}, "values": [[ORIGIN, "NaN"]]}), 1, "only NaN"),
        (matrix(), 1, "returned nothing from 2024-03-11T00:00:00Z to 2024-03-11T01:39:00Z, every 1min"),
    ],
)
def test_each_failure_gets_its_message_and_only_passing_ones_are_tried_again(answer, tries, message):
    with Prometheus(minutes=100) as server:
        server.fault = lambda asked: asked["query"] == "q" and answer
        with pytest.raises(InputError, match=message):
            read(server.url)
    assert len(server.authorizations) == 1 + tries


def test_an_answer_that_trickles_in_is_given_up():
    with Prometheus({"q": [result("flow")]}, 100) as server:
        server.fault = lambda asked: (200, (time.sleep(0.02) or " " for _ in range(10_000)))
        with pytest.raises(InputError, match=r"did not answer in 0\.1s"):
            read(server.url, timeout="100ms")


def test_a_tenants_header_goes_to_its_own_server_only(monkeypatch):
    monkeypatch.setenv("WETAS_PROMETHEUS_HEADERS", "X-Scope-OrgID: team-a")
    with Prometheus({"q": [result("flow")]}, 100) as other, Prometheus() as server:
        server.fault = lambda asked: (
            307,
            "",
            ("Location", f"{other.url}/api/v1/query{'_range' * ('start' in asked)}?{urllib.parse.urlencode(asked)}"),
        )
        read(server.url)
    assert (set(server.tenants), set(other.tenants)) == ({"team-a"}, {None})


def test_a_slow_or_absent_server():
    with Prometheus({"q": [result("flow")]}, 100) as server:
        faults = [lambda: time.sleep(0.5), lambda: (502, "Bad Gateway")]
        server.fault = lambda asked: faults and faults.pop()()
        assert len(read(server.url, timeout="200ms").series[0]) == 100 and not faults
        server.fault = lambda asked: time.sleep(0.5)
        with pytest.raises(InputError, match=r"did not answer in 0\.02s"):
            read(server.url, timeout="20ms")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"Cannot reach http://127\.0\.0\.1:\d+: 'Connection refused'"):
            read(f"me:hunter2@127.0.0.1:{unused.getsockname()[1]}")


@pytest.mark.parametrize("kind", ["token", "password"])
def test_a_secret_goes_to_its_own_server_only_and_is_in_no_message(kind, monkeypatch, caplog):
    with Prometheus(minutes=100) as first, Prometheus({"q": [result("flow")]}, 100) as second:
        url, header = first.url.replace("//", "//me:hunter%2F2@"), "Basic " + base64.b64encode(b"me:hunter/2").decode()
        if kind == "token":
            monkeypatch.setenv(TOKEN_VARIABLE, "hunter/2\n")
            url, header = first.url, "Bearer hunter/2"
        elsewhere = f"{second.url}/api/v1/query_range?"
        first.fault = lambda one: "step" in one and (307, "", ("Location", elsewhere + urllib.parse.urlencode(one)))
        assert len(read(url).series[0]) == 100
        assert set(first.authorizations) == {header} and second.authorizations == [None]
        second.fault = lambda asked: (401, "")
        with pytest.raises(InputError, match="redirects to another host"):
            read(url)
        first.fault = lambda asked: error(400, "bad_data", "hunter/2 has expired")
        with pytest.raises(InputError, match=r"\*\*\* has expired") as caught:
            read(url)
    assert first.url in caplog.text and "hunter" not in caplog.text + str(caught.value)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--query=q"], "--query needs the URL of a server"),
        (["--prometheus=URL"], "Pass --query"),
        (["--prometheus=URL", "--query=q", "--data=."], "--prometheus and --data both"),
        (["--prometheus=http://me:hunter/2@127.0.0.1", "--query=q"], "percent signs"),
        (["--prometheus=URL", "--query=q", "--start=yesterday"], "--start is 'yesterday'"),
        (["--prometheus=URL", "--query=q", "--start=1h", "--end=2h"], "earlier than --end"),
        (["--prometheus=URL", "--query=q", "--step=0"], "--step is '0'"),
        (["--prometheus=URL", "--query=q", "--step=1ms"], "longer --step"),
        (["--prometheus=URL", "--query=q", "--series_column=pod"], "Their labels are 'instance'"),
        (["--prometheus=URL", "--query=q", "--query=f(a, b)"], "'f(a, b)' have no metric name"),
        (["--prometheus=URL", "--query=q", "--query=x=f(a, b)"], "'b' has no value in 'x'"),
        (["--prometheus=URL", "--query=q", "--query=flow=f(a, b)"], "Two queries return 'flow'"),
    ],
)
def test_a_mistake_in_the_flags_gets_one_message(flags, message, capsys):
    results = {"q": [result("flow", instance=host) for host in "ab"], "f(a, b)": [result("", instance="a")]}
    with Prometheus(results, 100) as server:
        assert wetas("inspect", *(flag.replace("URL", server.url) for flag in flags)) == 1
    said = capsys.readouterr().err
    assert message in said and said.count("\n") == 1 and "hunter" not in said

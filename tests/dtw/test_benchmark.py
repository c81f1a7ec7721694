"""`python -m wetas_dtw.benchmark`, on shapes too small for its times to mean anything."""

import json

import numpy as np
import pytest
from dtw_oracles import enumerated

from wetas_dtw.benchmark import __main__ as command
from wetas_dtw.benchmark import collections, peers, race, suites, timing

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def plain_install(monkeypatch):
    def missing(*_):
        raise ModuleNotFoundError

    for table in (peers.SEGMENT, peers.STANDARD, peers.HARD_VALUES, peers.PATHS, *collections.RIVALS.values()):
        for name in table:
            monkeypatch.setitem(table, name, missing)


def benchmark(monkeypatch, *flags):
    monkeypatch.setattr("sys.argv", ["benchmark", "--rounds=1", *flags])
    return command.main()


def test_the_users_shapes_are_compared_with_scan_on_a_plain_install(plain_install, monkeypatch, tmp_path):
    assert not benchmark(monkeypatch, "--shape=2x3x8", "--shape=1X4x2x3", f"--json={tmp_path / 'out.json'}")
    results = json.loads((tmp_path / "out.json").read_text())
    del results["machine"]
    assert {suite: {tuple(row["shape"]) for row in rows} for suite, rows in results.items()} == {
        "segment": {(2, 3, 8)},
        "standard": {(2, 3, 8, 8), (1, 4, 2, 3)},
        "hard": {(2, 3, 8), (1, 4, 2)},
    }
    rows = [*(row for own in results.values() for row in own), *collections.pairs(1, [(2, 3, 1)])]
    assert all(row["agrees"] and row["against"] == "scan" and row["speedup"] > 0 for row in rows)
    assert {row["speedup"] for row in rows if row["name"] == "scan"} == {1}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--shape=32x512"], "is not a shape"),
        (["--shape=0x5x5"], "is not a shape"),
        (["--shape=100000x100000x100000"], "Time a smaller batch"),
        (["--shape=1x5x4", "--suite=segment"], "as many columns as rows"),
        (["--shape=1x5x5", "--suite=band"], "applies only to"),
    ],
)
def test_a_shape_that_cannot_be_timed_is_refused(flags, message, monkeypatch, capsys):
    with pytest.raises(SystemExit, match="2"):
        benchmark(monkeypatch, *flags)
    assert message in capsys.readouterr().err


def test_a_wrong_rival_is_caught_and_a_failing_one_is_skipped(monkeypatch, capsys):
    monkeypatch.setattr(timing, "interleaved", lambda calls, _: dict(zip(calls, (8, 4, 2, 1), strict=False)))
    ours = {"scan": lambda: (np.ones(2), np.ones(3))}
    theirs = {
        "total": lambda: (np.float32(2), np.ones(3)),
        "wrong": lambda: (np.ones(2), np.zeros(3)),
        "failing": lambda: 1 / 0,
    }
    rows = race.race(ours, theirs, 1, tolerance=0.01).rows
    assert {name: (row["agrees"], row["speedup"]) for name, row in rows.items()} == {
        "scan": (True, 0.25),
        "total": (True, 0.5),
        "wrong": (False, 1),
    }
    assert "Skipping failing, which failed with ZeroDivisionError" in capsys.readouterr().err


def test_a_costlier_path_is_caught(plain_install, monkeypatch):
    along_the_edges = np.array([(0, 0), (0, 1), (0, 2), (1, 2), (2, 2)])
    monkeypatch.setitem(peers.PATHS, "edges", lambda cost: lambda: [along_the_edges])
    rows = suites.hard(1, [(1, 3, 3)], race.Contenders(["scan"]))
    assert {row["name"]: row["agrees"] for row in rows if row["result"] == "path"} == {"scan": True, "edges": False}


def test_the_benchmark_of_all_pairs_catches_a_wrong_rival(monkeypatch):
    def right(series, gamma, jobs):
        return np.array([[enumerated((a - b.T) ** 2, gamma, "standard")[0] for b in series] for a in series])

    monkeypatch.setattr(collections, "RIVALS", {1.0: {"right": right, "wrong": lambda *given: right(*given) + 0.01}})
    rows = {row["name"]: row["agrees"] for row in collections.pairs(1, [(2, 3, 1)])}
    assert rows == {"right": True, "wrong": False, "pairwise": True}

"""Incidents, windows and splits."""

import numpy as np
import pandas as pd
import pytest
import simulated

from wetas_jax.base.errors import InputError
from wetas_jax.data import own
from wetas_jax.data.labels import incidents
from wetas_jax.data.loading import load
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect, Source
from wetas_jax.data.splits import splitting
from wetas_jax.data.splits.windows import Windows

TIMES = pd.date_range("2024-03-01", periods=100, freq="h")


def place(tmp_path, text, times=TIMES, names=("a",), **dialect):
    (path := tmp_path / "incidents.csv").write_text(text, encoding="utf-8")
    series = [Series(name, np.zeros((100, 1)), times=times) for name in names]
    return [one.incidents.tolist() for one in incidents.attach(path, series, Dialect(**dialect))]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("start,end\n10,20\n", [10, 20]),
        ("10,20\n", [10, 20]),
        ("row\n7\n", [7, 8]),
        ("start,end,note\n2024-03-01 10:00,2024-03-01 19:00,pump 3\n", [10, 20]),
        ("Incident log\n\nFrom;To\n01.03.2024 09:30;01.03.2024 19:10\n", [10, 20]),
        ("start,end\n03/01/2024 10:00,03/01/2024 19:00\n", [10, 20]),
        ("start,end\n01/03/2024 10:00,01/03/2024 19:00\n", [10, 20]),
        ("start,end\n2024-03-01T10:00Z,2024-03-01T19:00Z\n", [10, 20]),
        ("time\n2024-03-01 07:30\n", [7, 8]),
        ("start,end\n2024-03-01 07:00,\n", [7, 8]),
        ("start,end\n45352.4166666667,45352.7916666667\n", [10, 20]),
        ("date\n2024-03-02\n", [24, 48]),
        ("start,end\n90,500\n", [90, 100]),
    ],
)
def test_incidents(tmp_path, text, expected):
    assert place(tmp_path, text) == [[expected]]


def test_incidents_per_series(tmp_path):
    assert place(tmp_path, "series,row\nB.csv,3\n,5\n", names=("a", "site/b")) == [[[5, 6]], [[3, 4], [5, 6]]]


def test_time_zones(tmp_path):
    text = "time\n2024-03-01T10:00+02:00\n"
    assert place(tmp_path, text, TIMES.tz_localize("Europe/Berlin")) == [[[9, 10]]]
    with pytest.raises(InputError, match="--timezone"):
        place(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "times", "message"),
    [
        ("start,end\n20,10\n", TIMES, "line 2, column 'end': '10' comes before"),
        ("start,end\n1999-01-13,1999-01-14\n", TIMES, "outside the data"),
        ("time\n2024-03-13\n", None, "the data has none"),
        ("series,row\nz,1\n", TIMES, "does not name one series"),
        ("start,end\n1,2\n", pd.Index(np.arange(100) / 2), "a row number or a time"),
        ("a,b,c\n1,2,3\n", TIMES, "needs the columns start and end"),
    ],
)
def test_incident_faults(tmp_path, text, times, message):
    with pytest.raises(InputError, match=message):
        place(tmp_path, text, times)


@pytest.mark.parametrize("seed", range(10))
def test_windows_cover_each_point_once(seed):
    rng = np.random.default_rng(seed)
    series = [
        Series("s", rng.normal(size=(n, 1)).astype(np.float32), rng.random(n) < 0.1)
        for n in (*rng.integers(1, 40, 3), 14)
    ]
    windows = Windows(series, 7, pad_left=seed % 2 == 0)
    x, real = windows.gather(np.arange(len(windows)), [np.array([[0], [1]])] * 4)
    assert real.any(1).all() and not x[~real].any()
    for one, points in zip(series, windows.per_series(x[..., 0]), strict=True):
        assert (points == one.values[:, 0]).all()
    assert (windows.labels == windows.peaks([one.point_labels for one in series])).all()


def test_no_cut_divides_an_incident():
    series = Series("a", np.zeros((1000, 1)), incidents=np.array([[455, 530], [690, 715]]))
    splits = splitting.split([series], 10, "time", splitting.SHARES)
    assert sorted(int(n) for part in splits.values() for n in np.diff(part[0].incidents)[:, 0]) == [25, 75]


def test_a_split_with_one_class_has_a_remedy_that_works():
    labels = np.zeros(1000, bool)
    labels[805::20] = True
    series = [Series("a", np.zeros((1000, 1)), labels)]
    with pytest.raises(InputError, match=r"train split has 0 anomalous.*--split=window"):
        splitting.require_both_classes(splitting.split(series, 10, None, splitting.SHARES), 10)
    splits = splitting.split(series, 10, "window", splitting.SHARES)
    assert [len(Windows(part, 10).bags) for part in splits.values()] == [5, 2, 3]


def test_window():
    series = [Series("a", np.zeros((100, 1)), times=TIMES)]
    assert [own.window_rows(text, series) for text in ("600", "1d", "180min", "4H")] == [600, 24, 3, 4]
    for text in ("0", "soon", "1.5", "1h", "1000000"):
        with pytest.raises(InputError, match="--window"):
            own.window_rows(text, series)


def test_a_folder_with_its_incidents_file_and_reordered_columns(tmp_path):
    table = simulated.frame(10).drop(columns="alarm")
    table.to_csv(tmp_path / "a.csv", index=False)
    table.iloc[:730, ::-1].to_csv(tmp_path / "b.tsv", index=False, sep="\t")
    (tmp_path / "incidents.csv").write_text("series,start,end\nb,10,150\n")
    dataset = load(Source(data=str(tmp_path), labels=str(tmp_path / "incidents.csv"), window="100min"), None)
    a, b = dataset.splits["train"]
    assert dataset.window == 100 and (a.values[: len(b)] == b.values).all() and b.point_labels is None
    assert Windows([a, b], 100).bags.tolist() == [[5, 7]]

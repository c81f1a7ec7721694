"""Intervals, gaps, clock changes and resampling."""

import numpy as np
import pandas as pd
import pytest
from exports import log, read, save
from numpy.testing import assert_allclose, assert_array_equal

from wetas_jax.base.errors import InputError
from wetas_jax.data.loading import load
from wetas_jax.data.overview import overview
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect, Source
from wetas_jax.data.splits.sizing import choose_window
from wetas_jax.data.splits.windows import Windows
from wetas_jax.data.time import timeline


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2025-10-26"),
        ("America/New_York", "2025-11-02"),
        ("Australia/Sydney", "2025-04-06"),
        ("Europe/Berlin", "2025-03-30"),
    ],
)
@pytest.mark.parametrize("layout", ["plain", "newest first", "long"])
def test_a_clock_change_keeps_the_order_and_is_no_gap(tmp_path, zone, day, layout):
    table = log().assign(time=pd.date_range(day, periods=400, freq="min", tz=zone).tz_localize(None))
    saved = {"plain": table, "newest first": table[::-1], "long": table.melt("time", var_name="tag")}[layout]
    (series,) = read(tmp_path, saved).series
    assert_array_equal(series.values[:, 1], table.power)
    assert not len(timeline.gaps(series, 60)) and timeline.interval(series) == 60


def test_no_window_spans_a_long_gap(tmp_path):
    table = log(3000).assign(alarm=lambda t: t.index % 200 < 9).drop([*range(330, 500), 900, 901])
    dataset = load(Source(data=str(save(tmp_path, "log.csv", table)), label_column="alarm", window="1h"), None)
    first, second = dataset.splits["train"]
    assert (len(first), second.input_rows(0, 1), dataset.reading.interval) == (330, (330, 331), 60)
    assert Windows([first, second], 60).start[5:7].tolist() == [300, 0]


@pytest.mark.parametrize("seed", range(5))
def test_the_grid_is_that_of_pandas(seed):
    rng = np.random.default_rng(seed)
    times = pd.Timestamp("2025-01-01") + pd.to_timedelta(rng.integers(1, 150, 300).cumsum(), unit="s")
    values, labels = rng.normal(size=(300, 2)).astype(np.float32), rng.random(300) < 0.1
    found = timeline.on_grid(Series("a", values, labels, np.array([[100, 110]]), times), 60)
    bins = pd.DataFrame(values, times).resample("1min")
    expected = bins.mean().fillna(bins.last().ffill())
    assert_allclose(found.values, expected, atol=1e-6)
    assert (found.times == expected.index).all()
    rows = np.zeros(300, bool)
    found.spread(found.point_labels, rows)
    first, stop = found.input_rows(*found.incidents[0])
    assert rows[labels].all() and first <= 100 < 110 <= stop and times[first].floor("min") == times[100].floor("min")


def test_other_rates():
    table = log(600)
    series = Series("new", table[["power"]].to_numpy(np.float32), times=pd.Index(table.time))
    assert not timeline.needs_grid(series, 60) and timeline.needs_grid(series, 300)
    assert timeline.on_grid(series, 300).input_rows(2, 4) == (10, 20)
    with pytest.raises(InputError, match="every 1min, and the model was trained on one every 10s"):
        timeline.needs_grid(series, 10)
    with pytest.raises(InputError, match="limit"):
        timeline.on_grid(series, 1e-6)


def test_resample_joins_logs_of_two_rates(tmp_path, caplog):
    for name, every in (("a.csv", 1), ("b.csv", 5)):
        save(tmp_path, name, log(3000).assign(alarm=lambda t: t.index % 400 < 20)[::every])
    given = {"data": str(tmp_path), "label_column": "alarm", "window": "100min"}
    assert load(Source(**given), None).reading.interval is None and "--resample=5min" in caplog.text
    dataset = load(Source(**given, dialect=Dialect(resample="5min")), None)
    assert (dataset.window, dataset.reading.interval) == (20, 300)
    assert_array_equal(*(one.point_labels for one in dataset.splits["train"]))


@pytest.mark.parametrize(("length", "every", "window"), [(25, 1000, 100), (1, 500, 32), (300, 1000, 300)])
def test_a_window_is_chosen(length, every, window):
    assert choose_window([Series("a", np.zeros((12_000, 1)), np.arange(12_000) % every < length)]) == window


def test_the_overview(tmp_path, caplog):
    caplog.set_level("INFO")
    data = save(tmp_path, "log.csv", log(3000).assign(note="x", valve=0).drop(range(330, 500)))
    labels = save(tmp_path, "list.csv", "start,end\n10,20\n700,720\n1600,1610\n9000,9001\n")
    text = " ".join(
        overview(Source(data=str(data), labels=str(labels), window="1h", dialect=Dialect(unmatched="skip"))).split()
    )
    for phrase in (
        "log 2830 2025-03-03 00:00:00 2025-03-05 01:59:00 1 1min 3",
        "'temp', 'power', 'valve'",
        "model: 'valve'",
        "train 1440 25 2",
        "left out 1 such incident(s)",
    ):
        assert phrase in text
    assert "Split" not in overview(Source(data=str(data)))

"""The Python interface and `predict` read by name, and keep what training settled. The data is simulated."""

import io

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
import xarray
from mock_prometheus import wetas
from numpy.testing import assert_allclose, assert_array_equal

from wetas_jax import Segmenter
from wetas_jax.data import memory
from wetas_jax.data.source import Source

pytestmark = pytest.mark.usefixtures("unoptimised")
SMALL = {"epochs": 2, "hidden_size": 4}


def log(rows, starts, seed, day="2025-03-03"):
    rng, fault = np.random.default_rng(seed), np.isin(np.arange(rows), np.add.outer(starts, range(15)))
    values = {"temp": rng.normal(20 + 6 * fault, 0.3), "power": rng.normal(900, 10, rows)}
    return pd.DataFrame(values, pd.date_range(day, periods=rows, freq="min", name="time")).round(2), fault


(OLD, LABELS), (NEW, TRUTH) = log(2400, range(70, 2380, 180), 0), log(600, [80, 280, 480], 1, "2025-03-10")


def cut(table):
    return [table[first : first + 60] for first in range(0, len(table), 60)]


def panel(table, **offsets):
    return pd.concat({name: table.assign(temp=table.temp + one) for name, one in offsets.items()}, names=["machine"])


@pytest.fixture(scope="module")
def model():
    return Segmenter(window=60, **SMALL).fit(OLD, LABELS)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """The second pump always runs as warm as the first does in a fault. Its dates have the year first."""
    table = panel(OLD, a=0, b=6).assign(label=np.tile(LABELS, 2)).reset_index()
    table["time"] = table.time.dt.strftime("%y/%m/%d %H:%M")
    Segmenter(window=60, **SMALL).fit(table, "label").save(folder := tmp_path_factory.mktemp("fleet"))
    return folder


FORMS = {
    "another order": NEW[["power", "temp"]],
    "polars": polars.from_pandas(NEW.reset_index()),
    "lazy": polars.from_pandas(NEW.reset_index()).lazy(),
    "arrow": pa.Table.from_pandas(NEW.reset_index()),
    "dataset": xarray.Dataset.from_dataframe(NEW),
    "array": xarray.Dataset.from_dataframe(NEW[["power", "temp"]]).to_array(),
    "panel": panel(NEW, a=0),
    "periods": NEW.to_period(),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_table_is_read_by_name(model, form):
    assert_array_equal(model.predict(FORMS[form]), TRUTH)
    stream = model.stream()
    closed = [one["start"] for one in stream.update(FORMS[form]) + stream.close() if one["event"] == "close"]
    assert closed == model.segments(FORMS[form]).start.tolist() == [80, 280, 480]


def test_windows_are_read_by_name_and_masks_are_missing(model):
    windows = NEW.to_numpy().reshape(-1, 60, 2)
    expected = model.decision_function(windows)
    assert_allclose(model.decision_function(cut(NEW[["power", "temp"]])), expected, atol=0.02)
    with pytest.raises(ValueError, match="lacks the channel"):
        model.predict(cut(NEW.rename(columns={"temp": "other"})))
    bad = np.zeros(windows.shape, bool)
    bad[3, 10:20] = True
    masked = np.ma.masked_array(np.where(bad, 0, windows), bad)
    for given in (masked, list(masked)):
        assert_array_equal(model.decision_function(given), model.decision_function(masked.filled(np.nan)))
    mixed = [one[["power", "temp"]] if index % 2 else one for index, one in enumerate(cut(OLD))]
    dataset = memory.dataset(mixed, LABELS.reshape(-1, 60).any(1), None, Source(), 0)
    assert dataset.columns == ("temp", "power") and all(one.values[:, 0].max() < 40 for one in dataset.splits["train"])


def test_labels_are_matched_by_their_index():
    def read(x, y):
        return memory.dataset(x, y, None, Source(window="60"), 0).undivided.series[0].point_labels

    labels = pd.Series(LABELS, OLD.index)
    for x, y in [(OLD[::-1], labels), (OLD.reset_index(), labels[::-1]), (OLD.temp, labels.to_frame()[::-1])]:
        assert_array_equal(read(x, y), LABELS)
    assert_array_equal(read(OLD, pd.Series(LABELS)), LABELS)
    with pytest.raises(ValueError, match="index"):
        read(OLD, labels.shift(freq="1D"))
    with pytest.raises(ValueError, match="'b'"):
        read({"a": OLD}, {"a": labels, "b": labels})


@pytest.mark.parametrize("as_windows", [False, True])
def test_a_large_offset_changes_nothing(as_windows, tmp_path):
    old, new = (one.assign(temp=one.temp + 1e9) for one in (OLD, NEW))
    x, y = (old.to_numpy().reshape(-1, 60, 2), LABELS.reshape(-1, 60).any(1)) if as_windows else (old, LABELS)
    Segmenter(**SMALL, **({} if as_windows else {"window": 60})).fit(x, y).save(tmp_path)
    model = Segmenter.load(tmp_path)
    assert_array_equal(model.predict(new.to_numpy().reshape(-1, 60, 2)).ravel(), TRUTH)
    stream = model.stream()
    closed = [one["start"] for one in stream.update(new) + stream.close() if one["event"] == "close"]
    assert closed == model.segments(new).start.tolist() == [80, 280, 480]


def test_a_series_keeps_its_norm_and_its_order_of_dates_wherever_its_file_lies(fleet, tmp_path, capsys):
    def found(path):
        assert wetas("predict", f"--workdir={fleet}", f"--input={tmp_path / path}") == 0
        table = pd.read_csv(io.StringIO(capsys.readouterr().out))
        return table[table.start == 0][["end", "start_time"]].to_numpy().tolist()

    calm = log(600, [], 2, "2025-03-10")[0]
    table = panel(calm, a=6 * (np.arange(600) < 100), b=6).reset_index()  # A fault is under way at midnight.
    table["time"] = table.time.dt.strftime("%y/%m/%d %H:%M")
    own = table[table.machine == "a"]
    files = {
        "days/monday": table,
        "days/other": table[600:],
        "single": own,
        "plant/site/A": own.drop(columns="machine"),
    }
    for name, one in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        one.to_csv(tmp_path / f"{name}.csv", index=False)
    for path in ("days/monday.csv", "days", "single.csv", "plant"):
        assert found(path) == [[100, "2025-03-10 00:00:00"]]


def test_a_channel_that_moves_only_in_late_incidents_is_used():
    late = np.isin(np.arange(2400), np.add.outer([1780, 1960, 2140, 2320], range(15)))
    leak, calm = np.random.default_rng(0).uniform(4, 6, 2400), log(600, [], 3)[0]
    model = Segmenter(window=60, **SMALL).fit(OLD.assign(leak=late * leak), LABELS | late)
    assert model.predict(calm.assign(leak=TRUTH * leak[:600]))[TRUTH].mean() > 0.8


@pytest.mark.parametrize("seed", range(2))
def test_training_on_renamed_and_reordered_columns_finds_the_same(seed):
    names = dict(zip(OLD, np.random.default_rng(seed).permutation(["温度1", "压力1"]), strict=True))
    model = Segmenter(window=60, seed=seed, **SMALL).fit(OLD.rename(columns=names).iloc[:, ::-1], LABELS)
    assert_array_equal(model.predict(NEW.rename(columns=names)), TRUTH)

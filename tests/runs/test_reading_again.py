"""New data is read as a model's own was. These tests train nothing, and their data is simulated."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from exports import log, save
from numpy.testing import assert_allclose, assert_array_equal
from recordings import hum, sound
from streams import read_path, reader_of

from wetas_jax.base.errors import InputError
from wetas_jax.data.loading import load
from wetas_jax.data.reading import from_record, to_record
from wetas_jax.data.source import Dialect, Source
from wetas_jax.runs.prediction_input import read_windows
from wetas_jax.stored.reading import migrate_reading

LOG = log(300).assign(valve=3)
TOTALS = LOG.assign(power=5000 + 60 * LOG.power.cumsum())


def source(folder, content, name="log.csv", keep=(), **dialect):
    labels = str(save(folder, "list.csv", "row\n5\n"))
    return Source(
        data=str(save(folder, name, content)), labels=labels, window="20", keep_columns=keep, dialect=Dialect(**dialect)
    )


def model_of(folder, content, name="log.csv", **dialect):
    model = reader_of(load(source(folder, content, name, **dialect), None))
    return dataclasses.replace(model, reading=from_record(json.loads(json.dumps(to_record(model.reading)))))


def as_earlier(model, columns=None, **changes):
    """The model with the record that format 3 had for it, without any flags."""
    record = {"dialect": {}, "label_column": None, "interval": model.reading.interval, "dated": model.reading.dated}
    reading = from_record(migrate_reading(record | changes, 3, columns := columns or model.columns))
    return dataclasses.replace(model, columns=columns, reading=reading)


def values(model, folder, content, name="new.csv"):
    return read_path(model, save(folder, name, content), Dialect())[0][0].values


def test_a_counter_is_a_rate_again_in_a_few_rows_at_any_interval(tmp_path):
    model = model_of(tmp_path, TOTALS)
    for new in (TOTALS[:5], TOTALS[:5].drop(columns="time")):
        assert_allclose(values(model, tmp_path, new)[1:, 1], LOG.power[1:5])
    assert_allclose(
        read_windows(model, TOTALS.to_numpy()[None, :5, 1:].astype(np.float32))[0][0].values[1:, 1], LOG.power[1:5]
    )
    finer = (
        LOG.set_index("time").resample("30s").ffill().assign(power=lambda one: 30 * one.power.cumsum()).reset_index()
    )
    assert_allclose(values(model, tmp_path, finer)[1:, 1], LOG.power[1:])


def test_a_channel_that_the_model_ignores_may_be_absent_or_empty(tmp_path):
    model, expected = model_of(tmp_path, LOG), LOG.drop(columns="time").to_numpy(np.float32)
    for new in (
        LOG.drop(columns="valve"),
        LOG.assign(valve=""),
        LOG.drop(columns="valve").melt("time", var_name="tag"),
    ):
        assert_array_equal(values(model, tmp_path, new), expected)
    with pytest.raises(InputError, match=r"lacks the channel\(s\) 'power'"):
        values(model, tmp_path, LOG.drop(columns=["power", "valve"]))


def test_earlier_models_keep_their_totals_their_time_channel_and_their_unit(tmp_path):
    assert_array_equal(
        values(as_earlier(model_of(tmp_path, TOTALS, counters="none")), tmp_path, TOTALS)[:, 1], TOTALS.power
    )
    scope = "X,temp,power,valve\ns,V,V,V\n" + LOG.assign(time=LOG.index).to_csv(index=False, header=False)
    model = as_earlier(model_of(tmp_path, scope, keep=("X",), time_column="none"))
    assert_array_equal(values(model, tmp_path, scope)[:, 0], LOG.index)
    milliseconds = LOG.assign(time=LOG.index * 250).rename(columns={"time": "time (ms)"})
    model = as_earlier(model_of(tmp_path, LOG), interval=250.0, dated=False)
    assert len(values(model, tmp_path, milliseconds)) == len(LOG)


def test_sensors_get_the_models_grid_unless_it_is_from_before_grids(tmp_path):
    long = LOG.melt("time", var_name="tag")
    long["time"] += pd.to_timedelta(np.where(long.tag == "temp", 5, 47), unit="s")
    assert_allclose(
        values(model_of(tmp_path, LOG, resample="2min"), tmp_path, long)[:, 0], LOG.temp.rolling(2).mean()[1::2], 1e-6
    )
    earlier = as_earlier(model_of(tmp_path, long, sensor_grid="none"))
    assert len(values(earlier, tmp_path, long)) == 2 * len(LOG)


def test_earlier_models_find_channels_whose_names_they_misread(tmp_path):
    model, expected = model_of(tmp_path, LOG), LOG.drop(columns="time").to_numpy(np.float32)
    assert_array_equal(values(as_earlier(model, ("#", "temp", "power")), tmp_path, LOG), expected)
    names = {"temp": "温度", "power": "功率", "valve": "valve"}
    garbled = tuple(name.encode("gb18030").decode("cp949") for name in names.values())
    assert_array_equal(values(as_earlier(model, garbled), tmp_path, LOG.rename(columns=names).iloc[:, ::-1]), expected)


def test_sound_at_another_rate_gets_the_same_bands(tmp_path):
    model = model_of(tmp_path, content := sound(wave := hum(1, 8000), 8000), "a.wav")
    stereo = sound(scipy.signal.resample_poly(wave, 6, 1)[:, None].repeat(2, 1), 48_000, "FLAC")
    ours, theirs = values(model, tmp_path, content, "a.wav"), values(model, tmp_path, stereo, "b.flac")
    assert_allclose(theirs[1:-1, :29], ours[1:-1, :29], atol=0.5)
    with pytest.raises(InputError, match="--top_frequency=2000"):
        values(model, tmp_path, sound(wave, 4000), "c.wav")

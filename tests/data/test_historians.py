"""Historians' exports, sensors at their own times, Prometheus and counters. All data is simulated."""

import json

import numpy as np
import pandas as pd
import pytest
from exports import assert_reads_as, log, read
from numpy.testing import assert_allclose, assert_array_equal

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import grids
from wetas_jax.data.source import Dialect

LOG = log(60)
LONG = LOG.melt("time", var_name="tag").sort_values("time", kind="stable", ignore_index=True)
BAD = LONG.time.isin(LOG.time[20:25])
HELD = LOG.assign(**LOG[["temp", "power"]].mask(LOG.time.isin(LOG.time[20:25]), axis=0).ffill())
EPOCH = LONG.time.dt.as_unit("s").astype(int)


def flagged(name, good, bad, placeholder=0.0):
    return LONG.assign(value=LONG.value.astype(object).mask(BAD, placeholder), **{name: np.where(BAD, bad, good)})


PANEL = flagged("Validity", 1, 0).assign(Time_ms=EPOCH / 0.0864).iloc[:, [1, 0, 2, 3, 4]]
PANEL = PANEL.set_axis(["VarName", "TimeString", "VarValue", "Validity", "Time_ms"], axis=1)
EXPORTS = {
    "panel": PANEL.to_csv(index=False, sep=";", date_format="%d.%m.%Y %H:%M:%S").replace(
        "\n", '\n"$RT_OFF$";"02.03.2025 17:00:00";0;2;45718708333,3\n', 1
    )
    + '"$RT_COUNT$";122;;;\n',
    "words": flagged("DataQuality", "Good", "Bad: not connected", 7.5),
    "opc": flagged("OPCQuality", 192, 24, 7.5).assign(Quality=np.where(BAD, 1, 0), vValue=LONG.value),
    "zero is good": flagged("Quality", 0, 1, 7.5),
    "opc ua": flagged("StatusCode", "0x00000000", "0x80050000", 7.5).assign(ServerTimestamp=LONG.time[0]).iloc[:, ::-1],
    "ua words": flagged("what", "GoodLocalOverride", "BadCommunicationError"),
    "several": flagged("LOG_QUALITY", 192, 0, 7.5).assign(questionable=False, received=EPOCH + LONG.index % 3 * 99),
    "true": flagged("Good", True, False, 7.5),
    "status": flagged("Status", "", "U").assign(Millitm=LONG.index % 7),
    "german": flagged("Qualität", "Gut", "Schlecht").rename(columns={"tag": "Messstelle", "value": "Wert"}),
    "spanish": flagged("Calidad", "Buena", "Mala").rename(columns={"tag": "Etiqueta", "value": "Valor"}),
    "marks": flagged("unit", "V", "V", "I/O Timeout"),
    "typed": pd.DataFrame(
        {
            "tagpath": LONG.tag,
            "intvalue": LONG.value.where(LONG.tag == "power").astype("Int64"),
            "floatvalue": LONG.value.where(LONG.tag == "temp"),
            "stringvalue": "",
            "dataintegrity": np.where(BAD, 0, 192),
            "t_stamp": EPOCH * 1000,
        }
    ),
    "wide": LOG.assign(
        temp_quality=np.where(BAD[::2], 0, 192), **{"power (Status)": np.where(BAD[::2], "Bad", "Good")}
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_bad_values_are_missing(tmp_path, name):
    assert_reads_as(read(tmp_path, EXPORTS[name]), HELD)


def test_rows_count_the_systems_marks_and_one_tag_keeps_its_flags(tmp_path):
    assert read(tmp_path, EXPORTS["panel"]).series[0].input_rows(0, 2) == (1, 5)
    single = read(tmp_path, PANEL[PANEL.VarName == "temp"])
    assert_reads_as(single, HELD[["time", "temp"]].rename(columns={"temp": "VarValue"}))


def test_a_status_that_may_be_an_alarm_loses_no_value(tmp_path):
    table = LONG.assign(status=np.where(BAD, "HIGH", "OK"))
    assert_reads_as(read(tmp_path, table), LOG)
    with pytest.raises(InputError, match="--quality_column=status"):
        read(tmp_path, LONG.assign(status=np.where(BAD, 8, 0)))
    assert_reads_as(read(tmp_path, table, quality_column="status"), HELD)
    assert_reads_as(read(tmp_path, table, quality_column="status", good_quality="ok,high"), LOG)
    assert_reads_as(read(tmp_path, LONG.assign(quality=np.where(BAD, "Bad", "Good")), quality_column="none"), LOG)
    assert_reads_as(read(tmp_path, LOG.assign(link=np.where(BAD[::2], 4, 0)), quality_column="link"), HELD)


def test_doubt_about_the_values_names_the_flag(tmp_path):
    table = LONG.rename(columns={"value": "Avg"}).assign(Max=LONG.value + 1)
    with pytest.raises(InputError, match="--value_column=Avg"):
        read(tmp_path, table)
    assert_reads_as(read(tmp_path, table, value_column="Avg"), LOG)


@pytest.mark.parametrize("layout", ["long", "wide"])
@pytest.mark.parametrize("delays", [(0, 1), (-2, 2), (0, 59), None])
def test_sensors_at_their_own_times_meet_on_a_grid(tmp_path, layout, delays):
    rng = np.random.default_rng(0)
    seconds = rng.uniform(*delays, len(LONG)) if delays else np.where(LONG.tag == "temp", 5, 47)
    table = LONG.assign(time=LONG.time + pd.to_timedelta(seconds, unit="s").round("ms")).drop([10, 11, 31])
    table = (
        table
        if layout == "long"
        else table.pivot(index="time", columns="tag", values="value")[["temp", "power"]].reset_index()
    )
    expected = LOG.copy()
    expected.iloc[5, 1:], expected.iloc[15, 2] = LOG.iloc[4, 1:], LOG.power[14]
    assert_reads_as(read(tmp_path, table), expected)
    assert len(read(tmp_path, table, sensor_grid="none").series[0]) > 100


def test_a_grid_averages_and_only_comes_where_it_is_needed(tmp_path):
    table = LONG.assign(time=LONG.time + pd.to_timedelta(np.where(LONG.tag == "temp", 5, 47), unit="s"))
    assert_reads_as(read(tmp_path, table, resample="5min"), LOG.resample("5min", on="time").mean().reset_index())
    rng, ticks = np.random.default_rng(0), 60.0 * np.arange(2000)
    assert grids.chosen_step([[ticks[rng.random(2000) < 0.3] for _ in range(3)]], Dialect()) is None
    assert (
        grids.chosen_step([[rng.exponential(mean, 2000).cumsum().round() for mean in (80, 90, 600)]], Dialect()) == 60
    )
    assert grids.chosen_step([[7 * np.arange(99.0), 7 * np.arange(99.0) + 3]], Dialect()) == 7


def result(name, table=LOG, **labels):
    times = table.time.dt.as_unit("s").astype(int).tolist()
    return {"metric": labels, "values": [[time, str(value)] for time, value in zip(times, table[name], strict=True)]}


def answer(*results, kind="matrix"):
    return json.dumps({"status": "success", "data": {"resultType": kind, "result": results}})


NAMES = ("temp", "power")
ANSWERS = {
    "names": answer(*(result(name, __name__=name, instance=f"{name}:9100") for name in NAMES)),
    "a label": answer(*(result(name, __name__="plant", sensor=name, job="a") for name in NAMES)),
    "pages": "\n".join(answer(result(name, part, __name__=name)) for part in (LOG[:40], LOG[30:]) for name in NAMES),
    "bare": json.dumps([result(name, __name__=name) for name in NAMES]),
    "export": "\n".join(
        json.dumps(
            {"metric": {"__name__": name}, "values": LOG[name].tolist(), "timestamps": (EPOCH[::2] * 1000).tolist()}
        )
        for name in NAMES
    ),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_prometheus(tmp_path, name):
    assert_reads_as(read(tmp_path, ANSWERS[name], "log.json"), LOG)


def test_prometheus_with_machines_holes_and_refusals(tmp_path):
    holed = LOG.assign(temp=LOG.temp.mask(BAD[::2].to_numpy(), np.inf), power=LOG.power.mask(BAD[::2].to_numpy()))
    machines = {"a:9100": LOG, "b:9100": holed}
    text = answer(*(result(name, one, __name__=name, instance=at) for name in NAMES for at, one in machines.items()))
    loaded = read(tmp_path, text, "log.json")
    assert [one.name for one in loaded.series] == list(machines)
    assert_reads_as(loaded, HELD, 1)
    assert read(tmp_path, text, "log.json", series_column="none").columns[0] == "temp{instance=a:9100}"
    for text, message in {
        answer(): "matched nothing",
        answer({"metric": {}, "value": [1, "2"]}, kind="vector"): "query_range",
        answer({"metric": {}, "histograms": []}): "no numeric column",
        '{"status": "error", "errorType": "bad_data", "error": "too many points"}': "too many points",
    }.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path, text, "log.json")


USE = log(400)
TOTAL = 4e11 + (60 * USE.power).cumsum()  # float32 would keep nothing of its steps.


@pytest.mark.parametrize("layout", ["plain", "newest first", "long", "fleet", "no reset", "dropout"])
def test_a_counter_becomes_its_rate(tmp_path, layout):
    table = USE.assign(power=TOTAL - TOTAL[199] * (USE.index >= 200) * (layout not in ("no reset", "dropout")))
    table.loc[200, "power"] *= layout != "dropout"
    saved = {
        "newest first": table[::-1],
        "long": table.melt("time", var_name="tag"),
        "fleet": pd.concat([table.assign(host="a"), USE.assign(host="b", power=TOTAL)]).sort_values(
            "time", kind="stable"
        ),
    }.get(layout, table)
    loaded = read(tmp_path, saved)
    expected = USE.power.mask(USE.index.isin([0, *[200] * (layout != "no reset")]))
    expected[201] = USE.power[200:202].mean() if layout == "dropout" else expected[201]
    assert_allclose(loaded.series[0].values, USE.assign(power=expected.ffill().bfill()).iloc[:, 1:], rtol=1e-6)
    assert loaded.reading.counters == ["power"]


def test_counters_can_be_overruled_and_cycles_are_none(tmp_path):
    table = USE.assign(power=USE.power.cumsum(), minute=USE.time.dt.minute, saw=USE.index % 50, on=USE.index > 99)
    table["tank"] = np.minimum(USE.index % 200 + USE.temp / 99, 50 * (200 - USE.index % 200))
    assert read(tmp_path, table).reading.counters == ["power"]
    assert_reads_as(read(tmp_path, table, counters="none"), table.astype({"on": int}))
    assert_array_equal(read(tmp_path, table, counters="Saw").series[0].values[:, 3], np.float32(1 / 60))
    with pytest.raises(InputError, match="--counters names 'gas'"):
        read(tmp_path, table, counters="gas")

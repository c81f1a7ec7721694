"""Years of two digits, zones in titles, and times that only a unit or a header names. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
from exports import assert_reads_as, log, marked, read, save

from wetas_jax.base.errors import InputError
from wetas_jax.data import own
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.times import TimeReader
from wetas_jax.data.source import Dialect

LOG = log(60, start="2025-03-10 23:30")
TIMED = LOG.assign(time=LOG.index * 0.5)
VALUES = LOG.drop(columns="time").to_csv(index=False, header=False)


def parsed(cells, title="time"):
    (reader := TimeReader("log", Dialect(), Numbers("log", None))).add(pd.Series(cells, name=title))
    return reader.result()


@pytest.mark.parametrize(
    "spelling", ["%y/%m/%d", "%y-%m-%d", "%y.%m.%d", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%Y年%m月%d日", "%y%m%d"]
)
def test_the_order_of_a_date_follows_from_a_midnight(spelling):
    rng = np.random.default_rng(0)
    for day in rng.integers(9000, size=3):
        start = pd.Timestamp("2001-01-01") + pd.Timedelta(days=day)
        times = pd.date_range(start, periods=rng.integers(30, 900), freq="h")[:: rng.choice([1, -1])]
        assert (parsed(times.strftime(f"{spelling} %H:%M:%S")) == times).all()


def test_a_year_stays_last_unless_one_day_leaves_it_open(caplog):
    monthly = pd.date_range("2015-01-01", periods=100, freq="MS") + pd.Timedelta(days=14)
    assert (parsed(monthly.strftime("%d/%m/%y")) == monthly).all() and not caplog.text
    with pytest.raises(InputError, match="--date_order=ymd"):
        parsed(["25/03/10 10:00", "25/03/10 11:00"])


@pytest.mark.parametrize(
    ("title", "hours"),
    [
        *(("Date Time, GMT-05:00", -5), ("Datum (UTC+1)", 1), ("time [utc+0530]", 5.5), ("Timestamp (+09:00)", 9)),
        *(("time_utc", 0), ("Zeit (Europe/Berlin)", 1), ("Time (EST)", -5), ("MTU (CET/CEST)", 1), ("时间 GMT +8", 8)),
        *(("Time (EDT)", None), ("time (IST)", None), ("time_est", None), ("LAST TEST", None)),
        *(("Time (PST)", -8), ("time AEDT", 11), ("time MSK", 3), ("Time (MST)", -7), ("Time (AST)", None)),
    ],
)
def test_a_title_names_the_zone(title, hours):
    offset = parsed(["2025-01-13 10:00"], title)[0].utcoffset()
    assert offset == (None if hours is None else pd.Timedelta(hours=hours))


@pytest.mark.parametrize(
    ("title", "zone"),
    [("CET/CEST", "Europe/Berlin"), ("EET/EEST", "Europe/Athens"), ("CST/CDT", "America/Chicago")],
)
def test_abbreviations_follow_their_zone_through_a_change_of_the_clocks(title, zone):
    times = pd.date_range("2017-03-01", "2017-04-01", freq="h", tz=zone)
    assert (parsed(times.strftime("%Y-%m-%d %H:%M"), f"MTU ({title})") == times).all()


@pytest.mark.parametrize("name", ["EST", "MST", "CET"])
def test_a_winter_abbreviation_is_not_trusted_in_summer(name):
    assert parsed(["2025-07-13 10:00"], f"Time ({name})").tz is None


@pytest.mark.parametrize(
    ("name", "hours"),
    [("UTC", 0), ("CEST", 2), ("WEST", 1), ("EST", -5), ("CDT", -5), ("PST", -8), ("KST", 9), ("ACST", 9.5)],
)
def test_an_abbreviation_after_a_time_is_an_offset(name, hours):
    for cell in (f"2025-01-13 10:00:00 {name}", f"2025-01-13 10:00:00{name}"):
        assert parsed([cell])[0] == pd.Timestamp("2025-01-13 10:00Z") - pd.Timedelta(hours=hours)


@pytest.mark.parametrize("name", ["CST", "IST", "AST", "XYZ"])
def test_an_unclear_abbreviation_after_a_time_is_refused(name):
    with pytest.raises(InputError, match=f"{name}' is not a time"):
        parsed([f"2025-01-13 10:00:00 {name}"])


ZONED = {
    "title": LOG.rename(columns={"time": "Date Time, GMT-05:00"}),
    "clock": LOG.assign(time=LOG.time.dt.date, **{"Time (GMT-5)": LOG.time.dt.time}),
    "units": LOG.to_csv(index=False).replace("\n", "\nGMT-05:00,°C,W\n", 1),
    "line": "Time zone: America/Bogota\n" + LOG.to_csv(index=False),
    "long": LOG.melt("time", var_name="tag").rename(columns={"time": "time (UTC-5)"}),
}


@pytest.mark.parametrize("name", ZONED)
def test_incidents_meet_a_zone_in_the_header(tmp_path, name):
    series = read(tmp_path, ZONED[name]).series
    for moment in ("2025-03-11T04:40Z", "2025-03-10 23:40"):
        assert marked(save(tmp_path, "list.csv", f"time\n{moment}\n"), series) == [[[10, 11]]]


def test_a_zone_with_several_meanings_is_asked_about(tmp_path):
    table, path = LOG.rename(columns={"time": "time (CST)"}), save(tmp_path, "list.csv", "time\n2025-03-10T15:40Z\n")
    with pytest.raises(InputError, match=r"CST.*--timezone"):
        marked(path, read(tmp_path, table).series)
    assert marked(path, read(tmp_path, table, timezone="Asia/Shanghai").series) == [[[10, 11]]]


def under(heading, factor=1, **options):
    return heading + "\n" + TIMED.assign(time=TIMED.time * factor).to_csv(index=False, header=False, **options)


INSTRUMENTS = {
    "units": under("X,temp,power\nSecond,Volt,Volt", float_format="%.5e"),
    "milliseconds": under("Time,temp,power\n(ms),(V),(V)\n", 1000),
    "german": under("Gerät;4711\nx-Achse;temp;power\n[min];[°C];[W]", 1 / 60, sep=";", decimal=","),
    "units above": under("s,degC,W\nx,temp,power"),
    "name": under("t [µs],temp,power", 1e6),
    "slash": under("Zeit/ms,temp,power", 1e3),
    "bare unit": under("Source,1\nSecond,temp,power"),
    "last column": "temp,power,Runtime\nV,V,sec\n" + TIMED.iloc[:, [1, 2, 0]].to_csv(index=False, header=False),
    "increment": "X,temp,power,Start,Increment,\nSequence,Volt,Volt,0.0e+00,5.0e-01\n"
    + LOG.drop(columns="time").to_csv(header=False).replace("\n", ",\n"),
    "rate": "Model,DAQ 7\nSample Rate (Hz),2\n\ntemp,power\n" + VALUES,
    "interval": "# Sampling interval: 500 ms\ntemp,power\n" + VALUES,
    "numpy": "# X temp power\n# s V V\n" + TIMED.to_csv(index=False, header=False, sep=" "),
    "second clock": TIMED.assign(time_ms=TIMED.time * 1000),
}


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_a_time_that_only_the_header_names(tmp_path, name):
    assert_reads_as(loaded := read(tmp_path, INSTRUMENTS[name]), TIMED)
    assert own.window_rows("10s", loaded.series) == 20


def test_incidents_in_their_own_unit_or_in_that_of_the_log(tmp_path):
    series = read(tmp_path, INSTRUMENTS["name"]).series
    for text in (
        "start_s,end_s\n5,7",
        "start_time,end_time\n5e6,7e6",
        "start_ms,duration_s\n5000,2.5",
        "start_row,end_row\n10,15",
    ):
        assert marked(save(tmp_path, "list.csv", text), series) == [[[10, 15]]]
    with pytest.raises(InputError, match="may be a row number or a time"):
        marked(save(tmp_path, "list.csv", "start,end\n10,15"), series)


def test_what_only_looks_like_a_time_stays_a_channel_and_a_ramp_is_left_out(tmp_path):
    table = pd.DataFrame({"latency (ms)": log(500).power, "speed (m/s)": range(500), "second": np.arange(500) % 400})
    loaded = read(tmp_path, table)
    assert loaded.series[0].times is None and (loaded.series[0].values == table.iloc[:, ::2]).all(axis=None)


def test_a_column_of_events_may_be_empty_until_the_end(tmp_path):
    table = log(700)
    assert_reads_as(read(tmp_path, table.assign(**{"End Of File": [""] * 699 + ["Logged"]})), table)
    with pytest.raises(InputError, match="line 701, column 'late': 'Logged' is not a number"):
        read(tmp_path, table.assign(late=[""] * 698 + ["1.5", "Logged"]))

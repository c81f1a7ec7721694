"""Long tables, fleets, loggers' headers, workbooks and JSON give the plain table's result."""

import gzip
import json
import logging
import zipfile

import numpy as np
import pandas as pd
import pytest
from exports import assert_reads_as, log, read, rows_of, save, workbook
from numpy.testing import assert_array_equal

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells import units
from wetas_jax.data.cells.clocks import seconds

LOG = log()
LONG = LOG.melt("time", var_name="tag").sort_values("time", kind="stable")
BODY = LOG.to_csv(index=False, header=False)
ISO = LOG.assign(time=LOG.time.astype(str))


def influx(field):
    head = (
        "#group,false,false,true,false,false,true,true\n#datatype,string,long,dateTime,dateTime,double,string,string\n"
    )
    head += "#default,_result,,,,,,\n,result,table,_start,_time,_value,_field,_measurement\n"
    stamps = LOG.time.dt.strftime("%Y-%m-%dT%H:%M:%SZ")
    return head + "".join(f",,0,{stamps[0]},{t},{v},{field},plant\n" for t, v in zip(stamps, LOG[field], strict=True))


SHAPES = {
    "long.csv": LONG,
    "long by tag.csv": LOG.melt("time", var_name="TagName", value_name="Value").assign(Quality=192),
    "long with other names.csv": LONG.set_axis(["Timestamp", "what", "reading"], axis=1),
    "long with units.csv": LONG.assign(unit=LONG.tag.map({"temp": "°C", "power": "W"})),
    "long in german.csv": LONG.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "long with a slip.csv": LONG.assign(tag=LONG.tag.mask(LONG.index == 9, "Temp.")),
    "long.parquet": LONG.to_parquet(),
    "long.jsonl": LONG.to_json(orient="records", lines=True, date_format="iso"),
    "influx.csv": influx("temp") + "\n" + influx("power"),
    "toa5.dat": '"TOA5","a","CR1000","1"\n"TIMESTAMP","RECORD","temp","power"\n'
    '"TS","RN","Deg C","W"\n"","","Avg","Smp"\n'
    + LOG.reset_index()[["time", "index", "temp", "power"]].to_csv(index=False, header=False, quoting=2),
    "three header rows.csv": "Logger 7\ntime,temp,power\n,degC,W\n,Average,Average\n" + BODY,
    "log.xlsx": workbook(notes=[["Exported by the plant"]], data=[[], ["Plant log"], *rows_of(LOG)]),
    "log.ndjson": LOG.to_json(orient="records", lines=True, date_format="iso"),
    "log.jsonl.gz": gzip.compress(ISO.to_json(orient="records", lines=True).encode("utf-16")),
    "wrapped.json": json.dumps({"plant": "a", "data": ISO.to_dict("records")}),
    "lists.json": json.dumps(ISO.to_dict("list")),
    **{f"{orient}.json": ISO.to_json(orient=orient) for orient in ("records", "columns", "index", "split")},
}


def assert_plain(loaded, expected=LOG, index=0):
    assert loaded.columns == ("temp", "power")
    assert_array_equal(loaded.series[index].values, expected[["temp", "power"]].astype(np.float32))
    assert_array_equal(seconds(loaded.series[index].times), seconds(pd.Index(expected.time)))


@pytest.mark.parametrize("name", SHAPES)
def test_shapes(tmp_path, name):
    assert_plain(loaded := read(tmp_path, SHAPES[name], name))
    assert len(loaded.series) == 1


def test_a_long_table_counts_its_own_rows_and_may_hold_its_label(tmp_path):
    marked = LOG.assign(alarm=(LOG.index == 5) * 1, spare=1.5)
    long = marked.melt("time", var_name="tag").sort_values("time", kind="stable")
    assert_plain(loaded := read(tmp_path, long, label_column="alarm", ignore=("spare",)))
    assert loaded.series[0].input_rows(5, 7) == (20, 28) and loaded.series[0].point_labels.nonzero()[0].tolist() == [5]
    beside = read(tmp_path, LONG.assign(alarm=(np.arange(len(LONG)) == 11) * 1), label_column="alarm")
    assert beside.series[0].point_labels.nonzero()[0].tolist() == [5]


@pytest.mark.parametrize(
    ("column", "ids"),
    [("machine_id", (1, 2)), ("DeviceID", (0, 17)), ("asset", "ab"), ("where", ("north", "south")), ("unit", (3, 4))],
)
@pytest.mark.parametrize("layout", ["interleaved", "stacked", "long"])
def test_fleets(tmp_path, column, ids, layout):
    parts = [log(seed=seed) for seed in range(2)]
    table = pd.concat([part.assign(**{column: name}) for part, name in zip(parts, ids, strict=True)])
    table = table if layout == "stacked" else table.sort_values("time", kind="stable")
    table = table.melt(["time", column], var_name="tag") if layout == "long" else table
    if (column, layout) == ("where", "long"):
        with pytest.raises(InputError, match="--series_column"):
            read(tmp_path, table)
    loaded = read(tmp_path, table, series_column="where" if (column, layout) == ("where", "long") else None)
    assert [one.name for one in loaded.series] == list(map(str, ids))
    for index, part in enumerate(parts):
        assert_plain(loaded, part, index)


def test_an_unnamed_number_that_may_be_a_machine_is_asked_about(tmp_path):
    table = pd.concat([LOG.assign(m=1), LOG.assign(m=2, temp=LOG.temp + 9)]).sort_values("time", kind="stable")
    with pytest.raises(InputError, match="--series_column=m"):
        read(tmp_path, table)
    assert read(tmp_path, table, series_column="none").columns == ("temp", "power", "m")
    # Ten samples in each second, with their number, are one series.
    quick = LOG.assign(time=LOG.time[LOG.index // 10].to_numpy(), m=LOG.index % 10)
    assert len(read(tmp_path, quick).series) == 1


def test_machines_that_log_at_different_seconds(tmp_path):
    later = LOG.assign(time=LOG.time + pd.Timedelta(seconds=7), host="b")
    assert len(read(tmp_path, pd.concat([LOG.assign(host="a"), later]).sort_values("time")).series) == 2


def test_two_header_rows_tell_repeated_names_apart(tmp_path):
    assert read(tmp_path, ",left,right\ntime,x,x\n" + BODY).columns == ("left x", "right x")


def test_sheets(tmp_path):
    book = workbook(march=rows_of(LOG), april=rows_of(log(seed=1)))
    for sheet, message in [(None, "'march', 'april'. Pass --sheet"), ("may", "no sheet 'may'")]:
        with pytest.raises(InputError, match=message):
            read(tmp_path, book, "log.xlsx", sheet=sheet)
    for sheet in ("April", "2"):
        assert_plain(read(tmp_path, book, "log.xlsx", sheet=sheet), log(seed=1))


def test_workbooks_and_json_past_their_limits(tmp_path, monkeypatch):
    small = zipfile.ZipFile(save(tmp_path, "small.xlsx", workbook(data=[["a"], [1]])))
    with zipfile.ZipFile(tmp_path / "stray.xlsx", "w") as stray:
        for name in small.namelist():
            stray.writestr(name, small.read(name).replace(b'"A2"', b'"XFD1048576"'))
    with pytest.raises(InputError, match="limit is 10,000,000 cells"):
        read(tmp_path, (tmp_path / "stray.xlsx").read_bytes(), "log.xlsx")
    monkeypatch.setattr(limits, "MAX_JSON_BYTES", 1 << 20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(tmp_path, gzip.compress(b" " * (2 << 20)), "log.jsonl.gz")
    with pytest.raises(InputError, match="nested too deeply"):
        read(tmp_path, "[" * 100_000, "log.json")
    with pytest.raises(InputError, match="line 2: not valid JSON"):
        read(tmp_path, '{"a": 1}\n{"a": }\n', "log.jsonl")


def watts(value):
    return f"{value / 1000:.3f} kW" if value >= 1000 else f"{value:.0f} W"


@pytest.mark.parametrize(
    "spelling",
    [
        watts,
        lambda value: watts(value).replace(" ", ""),
        lambda value: watts(value).replace(" ", "\u00a0"),
        lambda value: f"{value / 1000:g}k" if value >= 1000 else f"{value:g}",
        lambda value: f"{value:g} widgets",
    ],
)
def test_units(tmp_path, spelling):
    assert_plain(read(tmp_path, LOG.assign(temp=LOG.temp.map("{} °C".format), power=LOG.power.map(spelling))))


@pytest.mark.parametrize("slip", [b"T\xc3\x89MP", b"t\xc3\xa9mp.", b"t\xc3\xa9 mp"])
def test_a_slip_in_one_tag_makes_no_channel(tmp_path, slip):
    text = LOG.rename(columns={"temp": "témp"}).melt("time", var_name="tag").to_csv(index=False).encode()
    loaded = read(tmp_path, text.replace("témp".encode(), slip, 1), encoding="utf-8")
    assert_array_equal(loaded.series[0].values, LOG.drop(columns="time").to_numpy(np.float32))


@pytest.mark.parametrize(
    ("encoding", "tags"),
    [
        ("gb18030", ("温度", "压力")),
        ("gb18030", ("环境温度", "烟气含氧量")),
        ("big5", ("入口溫度", "電流")),
        ("cp949", ("온도", "압력")),
        ("cp949", ("냉각수 유량", "펌프1_전류")),
        ("cp932", ("温度", "モーター電流")),
        ("cp932", ("ｵﾝﾄﾞ", "ﾎﾟﾝﾌﾟ")),
        ("cp1251", ("Температура", "Давление")),
    ],
)
def test_another_script_needs_the_name_of_its_code_page(tmp_path, encoding, tags):
    wide = LOG.set_axis(["time", *tags], axis=1)
    text = wide.melt("time", var_name="tag").to_csv(index=False).encode(encoding)
    with pytest.raises(InputError, match="--encoding"):
        read(tmp_path, text)
    assert_reads_as(read(tmp_path, text, encoding=encoding), wide)


@pytest.mark.parametrize(("encoding", "tags"), [("big5", ("爐膛負壓", "扭矩")), ("cp1250", ("ciśnienie", "przepływ"))])
def test_a_code_page_that_passes_for_the_western_one_keeps_its_values_and_is_logged(tmp_path, caplog, encoding, tags):
    caplog.set_level(logging.INFO)
    wide = LOG.set_axis(["time", *tags], axis=1)
    text = wide.melt("time", var_name="tag").to_csv(index=False).encode(encoding)
    assert_array_equal(read(tmp_path, text).series[0].values, wide[list(tags)].astype(np.float32))
    assert "read as cp1252. If names look garbled, pass the file's --encoding" in caplog.text
    assert_reads_as(read(tmp_path, text, encoding=encoding), wide)


@pytest.mark.parametrize(
    ("unit", "target", "factor"), [("min", "s", 60), ("d", "h", 24), ("µs", "ms", 1e-3), ("hours", "s", None)]
)
def test_units_of_time_in_cells(unit, target, factor):
    assert units.factor(unit, target) == pytest.approx(factor)


def test_units_that_do_not_fit(tmp_path):
    mixed, slip = LOG.temp.map("{} °C".format), LOG.temp.astype(str)
    mixed[9], slip[9] = "70.1 °F", "21x"
    with pytest.raises(InputError, match=r"line 11.*is not in °C"):
        read(tmp_path, LOG.assign(temp=mixed))
    with pytest.raises(InputError, match=r"line 11.*is not a number"):
        read(tmp_path, LOG.assign(temp=slip))
    named = read(tmp_path, pd.DataFrame({"power (kW)": ["830 W", "1.25 kW"]}))
    assert_array_equal(named.series[0].values[:, 0], np.float32([0.83, 1.25]))


@pytest.mark.parametrize("code", [-9999, -999.9, -99999, 9999, 65535, -32768, 3.4e38, -2147483648, 999999999])
def test_sentinels(tmp_path, caplog, code):
    table = LOG.copy()
    table.loc[[50, 51, 200], "power"] = code
    expected = table.assign(power=table.power.mask(table.power == code).ffill())
    assert_plain(read(tmp_path, table), expected)
    assert "as missing, in 3 row(s)" in caplog.text
    assert_plain(read(tmp_path, table, missing_values="none"), table)


@pytest.mark.parametrize("row", [1, 63, 64, len(LOG) - 1])
def test_a_sentinel_is_found_in_any_row(tmp_path, row):
    table = LOG.copy()
    table.loc[row, "power"] = -9999
    assert_plain(read(tmp_path, table), table.assign(power=table.power.mask(table.index == row).ffill()))


@pytest.mark.parametrize(("value", "rows"), [(48213.7, [50, 51]), (999, [50, 51]), (-5000, [50, 51])])
def test_a_real_spike_survives(tmp_path, value, rows):
    table = LOG.copy()
    table.loc[rows, "power"] = value
    assert_plain(read(tmp_path, table), table)


def test_a_single_code_is_asked_about_unless_training_had_it(tmp_path):
    table = LOG.copy()
    table.loc[50, "power"] = 9999
    with pytest.raises(InputError, match="--missing_values=none or --missing_values=9999"):
        read(tmp_path, table)
    assert_plain(read(tmp_path, table, missing_values="none"), table)
    assert_plain(read(tmp_path, table, usual_missing_values="9999"), table.replace(9999, np.nan).ffill())


def test_a_rare_tag_that_resembles_another_is_named(tmp_path):
    text = LOG.melt("time", var_name="tag").to_csv(index=False).replace("power", "powr", 1)
    with pytest.raises(InputError, match=r"'powr' in a few rows that lack 'power'.*--tag_column"):
        read(tmp_path, text)
    assert "powr" in read(tmp_path, text, tag_column="tag").columns


def test_missing_values_settle_doubt(tmp_path):
    table = LOG.astype({"power": object})
    table.loc[7, "power"], table.loc[8, "power"], table.loc[8, "temp"] = "ERR", -200, -200
    expected = LOG.copy()
    expected.loc[7:8, "power"], expected.loc[8, "temp"] = LOG.power[6], LOG.temp[7]
    assert_plain(read(tmp_path, table, missing_values="-200,err"), expected)


@pytest.mark.parametrize(
    ("normal", "anomalous", "flag"),
    [
        *(("Healthy", "Faulty", None), ("pass", "FAIL", None), ("benign", "malicious", None), ("OK", "NOK", None)),
        *(
            ("none", "fault", None),
            ("no_anomaly", "anomaly", None),
            (1, -1, "-1"),
            (-1, 1, "+1"),
            ("run", "leak", "burst,Leak"),
        ),
    ],
)
def test_label_columns(tmp_path, caplog, normal, anomalous, flag):
    caplog.set_level(logging.INFO)
    table = LOG.assign(state=[anomalous if row % 9 == 4 else normal for row in LOG.index])
    if flag:
        with pytest.raises(InputError, match="--anomalous"):
            read(tmp_path, table, label_column="state")
    assert_array_equal(
        read(tmp_path, table, label_column="state", anomalous=flag).series[0].point_labels, LOG.index % 9 == 4
    )


def test_a_label_that_may_say_normal_is_asked_about(tmp_path):
    with pytest.raises(InputError, match="--anomalous"):
        read(tmp_path, LOG.assign(is_normal=LOG.index > 3), label_column="is_normal")
    loaded = read(tmp_path, LOG.assign(is_normal=LOG.index > 3), label_column="is_normal", anomalous="false")
    assert loaded.series[0].point_labels.sum() == 4


def respelled(seed):
    """A random table, and the name and bytes of one of its spellings."""
    rng = np.random.default_rng(seed)
    table = log(int(rng.integers(30, 500)), seed, f"2025-{rng.integers(5, 9):02}-{rng.integers(13, 28)}")
    saved = table.assign(power=table.power.map(watts)) if rng.random() < 0.4 and table.power.min() < 1000 else table
    saved = saved.assign(machine_id=7) if rng.random() < 0.3 else saved
    if rng.random() < 0.4:
        saved = saved.melt([name for name in saved if name in ("time", "machine_id")], var_name="tag")
    kind = rng.choice(["csv", "csv", "xlsx", "jsonl"])
    if kind == "xlsx":
        return table, "log.xlsx", workbook(data=[[]] * rng.integers(3) + rows_of(saved))
    if kind == "jsonl":
        return table, "log.jsonl", saved.to_json(orient="records", lines=True, date_format="iso").encode()
    dates = rng.choice(["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%SZ"])
    text = saved.to_csv(index=False, sep=",;\t|"[rng.integers(4)], date_format=str(dates), quoting=int(rng.integers(2)))
    return (
        table,
        "log.csv",
        (rng.choice(["", "Export\n\n"]) + text).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])),
    )


@pytest.mark.parametrize("seed", range(25))
def test_random_spellings_read_back_and_damage_is_no_crash(tmp_path, seed):
    table, name, content = respelled(seed)
    assert_plain(read(tmp_path, content, name), table)
    rng = np.random.default_rng(seed)
    for _ in range(3):
        damaged, at = bytearray(content), int(rng.integers(min(len(content), rng.choice([80, 10**6]))))
        damaged[at : at + int(rng.choice([0, 1, 9, 10**6]))] = bytes(
            rng.choice(list(b'",;\n\0[{-e.9 \xff'), rng.integers(3)).tolist()
        )
        try:
            loaded = read(tmp_path, bytes(damaged), name)
        except InputError as error:
            assert name in str(error) or "log" in str(error)
        else:
            assert all(np.isfinite(one.values).all() for one in loaded.series)

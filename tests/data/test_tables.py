"""Files as people save them give the clean file's result."""

import gzip
import io
import logging
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits, own
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.formats import delimited, encoding
from wetas_jax.data.formats.discovery import File, files_in
from wetas_jax.data.source import Dialect, Source

CLEAN = pd.DataFrame(
    {
        "time": pd.date_range("2024-03-11 20:00", periods=60, freq="h"),
        "Düse °C": np.arange(60) * 41.25 - 100,
        "flow": np.arange(60) % 7,
        "alarm": (np.arange(60) % 9 == 4) * 1,
    }
)
TEXT = CLEAN.to_csv(index=False)


def read(tmp_path, content, name="log.csv", **dialect):
    (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    with files_in(path) as files:
        return own.read(path, files, Source(label_column="alarm", dialect=Dialect(**dialect)), None)


def assert_clean(loaded):
    (series,) = loaded.series
    assert loaded.columns == ("Düse °C", "flow")
    assert_array_equal(series.values, CLEAN.iloc[:, 1:3])
    assert_array_equal(series.point_labels, CLEAN.alarm)
    assert_array_equal(seconds(series.times), seconds(pd.Index(CLEAN.time)))


def dates(spelling):
    return CLEAN.to_csv(index=False, date_format=spelling)


VARIANTS = {
    **{
        name: TEXT.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "german": CLEAN.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "quoted commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": CLEAN.assign(**{"Düse °C": CLEAN["Düse °C"].map("{:,.2f}".format)}).to_csv(index=False),
    "all quoted": CLEAN.to_csv(index=False, quoting=1),
    "spaces": TEXT.replace(",", " , "),
    "titles": "Plant export\nCreated,2024-03-20\n\n" + TEXT,
    "padded title": "sep=,\nPlant export,,,\n,,,\n" + TEXT,
    "units": TEXT.replace("\n", "\n,°C,l/s,\n", 1),
    "blank rows": TEXT.replace("1\n", "1\n\n,,,\n") + "\n\n",
    "total": TEXT + "Total,1,2,3\n",
    "full-width": TEXT.replace("-100.0", "\uff0d\uff11\uff10\uff10"),
    "padded with zeros": TEXT.encode("cp1252") + bytes(500),
    "footer": TEXT + "End of report\n",
    "repeated header": TEXT.replace("1\n", "1\n" + TEXT.splitlines()[0] + "\n", 1),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "index column": CLEAN.to_csv(),
    "text column": CLEAN.assign(note="shift, late").to_csv(index=False),
    "semicolons in a text": CLEAN.assign(note="late; cold").to_csv(index=False),
    "quoted semicolons": CLEAN.assign(note="late; cold, wet").to_csv(index=False),
    "german under a title": "Export, Werk 1\n" + CLEAN.to_csv(index=False, sep=";", decimal=","),
    "last cells left out": CLEAN.assign(note=["late", ""] * 30).to_csv(index=False, sep=";").replace(";\n", "\n"),
    "yes and no": CLEAN.assign(alarm=CLEAN.alarm.map({0: "No", 1: "YES"})).to_csv(index=False),
    "true and false": CLEAN.assign(alarm=CLEAN.alarm > 0).to_csv(index=False),
    "day first": dates("%d/%m/%Y %H:%M:%S"),
    "month first": dates("%m/%d/%y %I:%M %p"),
    "year first": dates("%Y/%m/%d %H:%M"),
    "month names": dates("%d %b %Y %H:%M"),
    "utc": dates("%Y-%m-%dT%H:%M:%SZ"),
    "offset": CLEAN.assign(time=CLEAN.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata")).to_csv(index=False),
    "epoch": CLEAN.assign(time=CLEAN.time.dt.as_unit("ms").astype(int)).to_csv(index=False),
    "date and clock": CLEAN.assign(date=CLEAN.time.dt.date, time=CLEAN.time.dt.time).to_csv(index=False),
    "newest first": CLEAN[::-1].to_csv(index=False),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_text_variants(tmp_path, name):
    assert_clean(read(tmp_path, VARIANTS[name]))


@pytest.mark.parametrize("name", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("word", ["°C", "€", "Größe", "Débit d’eau", "µS/cm ±", "ÄÖÜ"])
@pytest.mark.parametrize("rows", [0, 900_000])
def test_one_word_tells_the_encoding_however_late_it_comes(name, word, rows, caplog):
    caplog.set_level(logging.INFO)
    text = "1,25\n" * rows + word
    assert encoding.decoded(File("log.csv", Path("log.csv")), text.encode(name), None) == text
    assert (f"read as {name}" in caplog.text) == (name in ("utf-16", "cp1252"))


def test_a_stray_byte_is_refused_until_the_encoding_is_named(tmp_path, monkeypatch):
    text = CLEAN.assign(note="Zürich").to_csv(index=False).encode()
    text = b"\x92rich".join(text.rsplit(b"rich", 1))
    with pytest.raises(InputError, match=r"not wholly UTF-8.*--encoding"):
        read(tmp_path, text)
    assert_clean(read(tmp_path, text, encoding="utf-8"))
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 1000)  # The byte now lies beyond the part that is looked at first.
    with pytest.raises(InputError, match=r"not utf-8 throughout.*--encoding"):
        read(tmp_path, text)


def test_the_flag_overrules_all_but_a_mark(tmp_path):
    for name in ("cp850", "utf-8-sig", "utf-16"):
        assert_clean(read(tmp_path, TEXT.encode(name), encoding="cp850"))
    with pytest.raises(InputError, match="Unknown --encoding"):
        read(tmp_path, TEXT, encoding="ansi-1")


def test_other_formats(tmp_path):
    assert_clean(read(tmp_path, gzip.compress(TEXT.encode()), "log.csv.gz"))
    assert_clean(read(tmp_path, CLEAN.set_index("time").to_parquet(), "log.parquet"))
    np.savez(buffer := io.BytesIO(), **{name: CLEAN[name].to_numpy() for name in CLEAN})
    assert_clean(read(tmp_path, buffer.getvalue(), "log.npz"))


@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, order):
    np.save(path := tmp_path / "log.npy", np.array(CLEAN.iloc[:, 1:], order=order))
    with files_in(path) as files:
        (series,) = own.read(path, files, Source(label_column="-1"), None).series
    assert_array_equal(np.c_[series.values, series.point_labels], CLEAN.iloc[:, 1:])


def test_evidence_in_a_later_chunk_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "CHUNK_CELLS", 1)
    table = pd.DataFrame(
        {
            "time": pd.date_range("2024-03-01", periods=900, freq="30min"),
            "a": ["1"] * 899 + ["2,5"],
            "alarm": 0,
        }
    )
    (series,) = read(tmp_path, table.to_csv(index=False, sep=";", date_format="%m/%d/%Y %H:%M")).series
    assert series.values[-1] == 2.5 and (series.times == table.time).all()


def test_treatments_are_reported(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    text = (
        "time,a,note,alarm\n2024-01-15,NA,x,0\n2024-01-14,1,x,1\n2024-01-15,3,x,\n2024-01-13,,x,0\n2024-01-16,inf,x,0\n"
    )
    (series,) = read(tmp_path, text).series
    assert series.values[:, 0].tolist() == [1, 1, 1, 3, 3] and series.rows.tolist() == [3, 1, 0, 2, 4]
    assert series.input_rows(1, 3) == (0, 2)
    for phrase in ("3 missing", "'note'", "were sorted", "repeat a time", "empty label"):
        assert phrase in caplog.text


def test_series_column(tmp_path):
    loaded = read(tmp_path, "unit,a,alarm\n007,1,0\nB,2,0\n007,3,1\n", series_column="unit")
    assert [(s.name, s.values[:, 0].tolist(), s.rows.tolist()) for s in loaded.series] == [
        ("007", [1, 3], [0, 2]),
        ("B", [2], [1]),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "log.csv is empty"),
        ("a,alarm\n", "no rows"),
        ("a,b\n1,2\n", "no column 'alarm'"),
        ("a,a,alarm\n1,2,0\n", "more than one column named 'a'"),
        ("a,alarm\n1,0\n\n2,0\nERR,0\n", "line 5, column 'a': 'ERR' is not a number"),
        ("a,alarm\n1,0\n2,-1\n", "line 3, column 'alarm': '-1' is not a label"),
        ("a,alarm\n1,0\n2,0\n2,5,0\n", "line 4: there are more cells"),
        ("a;alarm\n1,234;0\n", "line 2, column 'a': '1,234' may be a fraction or thousands"),
        ("time,a,alarm\n01/02/2024 10:00,1,0\n01/02/2024 11:00,1,0\n", "line 2, column 'time'"),
        ("time,a,alarm\n2024-01-02,1,0\n2024-01-03,1,0\n2024-13-45,1,0\n", "line 4, column 'time'"),
        ('a,alarm\n1,0\n2,0\n"3,0\n4,0\n', "never closed"),
        ("\x89PNG\0\0\0\0\r" + "x" * 99, "not a text table"),
    ],
)
def test_faults_are_located(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, text)


def test_flags_settle_ambiguity(tmp_path):
    (series,) = read(tmp_path, "time;a;alarm\n01/02/2024;1,234;0\n", decimal=",", date_order="dmy").series
    assert series.values[0, 0] == np.float32(1.234) and series.times[0].month == 2


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit is 4,096"):
        read(tmp_path, ",".join("1" * 5000) + "\n")
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f4", "fortran_order": False, "shape": (10**9, 9)}
    )
    with pytest.raises(InputError, match="limit is 2,000,000,000"):
        read(tmp_path, header.getvalue(), "log.npy")
    monkeypatch.setattr(limits, "MAX_VALUES", 100)
    with pytest.raises(InputError, match="limit is 100"):
        read(tmp_path, TEXT)


def test_a_pickle_runs_nothing(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.lib.format.write_array_header_1_0(file := io.BytesIO(), {"descr": "|O", "fortran_order": False, "shape": (3,)})
    with pytest.raises(InputError, match="only plain arrays"):
        read(tmp_path, file.getvalue() + pickle.dumps(Payload()), "log.npy")
    assert not (tmp_path / "ran").exists()

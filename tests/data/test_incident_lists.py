"""Every spelling of one incident list marks the same rows."""

import json

import numpy as np
import pandas as pd
import pytest
from exports import marked, rows_of, save, workbook

from wetas_jax.base.errors import InputError
from wetas_jax.data.labels import incidents
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect, Listing

TIMES = pd.date_range("2025-03-13", periods=2000, freq="min")
ROWS = [[70, 85], [1430, 1445]]  # The second crosses midnight.
START, END = (TIMES[list(rows)] for rows in zip(*np.subtract(ROWS, [0, 1]), strict=True))
PAIRS = [[str(a), str(b)] for a, b in zip(START, END, strict=True)]


def table(**columns):
    return pd.DataFrame({name.replace("__", " "): cells for name, cells in columns.items()})


def with_normal(name, anomalous, normal):
    return table(start=[*START, TIMES[300]], end=[*END, TIMES[320]], **{name: [anomalous, anomalous, normal]})


def place(tmp_path, content, name="incidents.csv", names=("log",), times=TIMES, **given):
    series = [Series(one, np.zeros((len(TIMES), 1)), times=times) for one in names]
    return [
        one.incidents.tolist()
        for one in incidents.attach(save(tmp_path, name, content), series, Dialect(), Listing(**given))
    ]


NAMES = [
    *(
        ("time_start", "time_end"),
        ("StartTime", "EndTime"),
        ("starttime", "endtime"),
        ("Date/Time Start", "Date/Time End"),
    ),
    *(
        ("timestamp", "resolved_at"),
        ("created_at", "closed_at"),
        ("onset", "offset"),
        ("from", "until"),
        ("Beginn", "Ende"),
    ),
    *(
        ("first_seen", "last_seen"),
        ("failure_start", "failure_stop"),
        ("Alarm On", "Alarm Off"),
        ("leak began (UTC)", "leak ended (UTC)"),
    ),
]
LISTS = {
    **{
        f"{a} {b}".replace("/", "") + ".csv": table(id=[101, 102], **{b: END, a: START}, assigned_to="kim")
        for a, b in NAMES
    },
    "more times.csv": table(created=TIMES[:2], start=START, acknowledged_at=START, end=END, closed=TIMES[-2:]),
    "minutes.csv": table(start=START, duration_min=15),
    "seconds.csv": table(time=START, **{"Duration (s)": 900}),
    "exponent.csv": table(start=START, duration_min="1.5E+01"),
    "hours.csv": table(start=START, downtime_hours=0.25),
    "bare minutes.csv": table(start=START, minutes=15),
    "spelled.csv": table(start=START, duration=["15 min", "PT15M"]),
    "clocked.csv": table(start=START, duration=["00:15:00", "0 days 00:15:00"]),
    "length.csv": table(start=[70, 1430], length=15),
    "clock end.csv": table(start=START, end=END.strftime("%H:%M")),
    "date and clocks.csv": table(Date=START.date, Start=START.strftime("%I:%M %p"), End=END.strftime("%I:%M %p")),
    "four columns.csv": table(start_date=START.date, start_time=START.time, end_date=END.date, end_time=END.time),
    "elapsed.csv": table(start_s=[4200, 85800], end_s=[5040, 86640]),
    "elapsed minutes.csv": table(offset_min=[70, 1430], duration_min=15),
    "verdict.csv": with_normal("event_label", "anomaly", "normal"),
    "flag.csv": with_normal("is_anomaly", 1, 0),
    "inverted.csv": with_normal("false_alarm", "no", "yes"),
    "status.csv": with_normal("status", "leak", "False Alarm"),
    "priority.csv": table(start=START, end=END, priority=["normal", "high"]),
    "cell.csv": table(
        chan_id=["log", "set/other"], anomaly_sequences=[str(ROWS), "[[1, 2]]"], **{"class": "[point, point]"}
    ),
    "dashes.csv": table(file=["log.csv"], rows="70-85; 1430-1445"),
    "tuples.csv": table(spans=["(70, 85), (1430, 1445)"]),
    "timed cell.csv": table(series=["log"], when="; ".join(" to ".join(pair) for pair in PAIRS)),
    "by series.json": json.dumps({"folder/log.csv": PAIRS, "folder/other.csv": []}),
    "records by series.json": json.dumps({"log": [{"start": a, "end": b} for a, b in PAIRS]}),
    "records.json": json.dumps({"version": 2, "incidents": [{"from": a, "to": b} for a, b in PAIRS]}),
    "pairs.json": json.dumps(ROWS),
    "lines.jsonl": table(start=START, end=END).to_json(orient="records", lines=True, date_format="iso"),
    "typed.parquet": table(start=START, duration=pd.Timedelta("15min")).to_parquet(),
    "book.xlsx": workbook(list=[[], *rows_of(table(Start__Time=START, End__Time=END.time))]),
    "durations.xlsx": workbook(list=rows_of(table(start=START, duration=pd.Timedelta("15min")))),
}


@pytest.mark.parametrize("name", LISTS)
def test_spellings(tmp_path, name):
    assert place(tmp_path, LISTS[name], name) == [ROWS]


@pytest.mark.parametrize(
    ("content", "flag"),
    [
        (table(start=START, duration=15), {"duration_unit": "min"}),
        (table(start=START, duration="0:15"), {"duration_unit": "h"}),
        (
            table(start=START, back_to_work=END, seen=START).rename(columns={"back_to_work": "done"}),
            {"end_column": "done"},
        ),
        (table(start=START, resolved=END, cleared=START), {"end_column": "resolved"}),
        (table(a=START, end=END, b=START[::-1]), {"start_column": "a"}),
        (with_normal("label", -1, 1), {"anomalous": "-1"}),
    ],
)
def test_doubt_names_the_flag_that_settles_it(tmp_path, content, flag):
    with pytest.raises(InputError, match=f"--{next(iter(flag))}"):
        place(tmp_path, content)
    assert place(tmp_path, content, **flag) == [ROWS]


def test_unknown_kinds_are_incidents_and_that_is_said(tmp_path, caplog):
    caplog.set_level("INFO")
    content = with_normal("label", "leak", "planned")
    assert len(place(tmp_path, content)[0]) == 3 and "--anomalous" in caplog.text
    assert place(tmp_path, content, anomalous="leak") == [ROWS]


def test_series_by_any_name_and_a_misspelt_one(tmp_path):
    content = table(id=[1, 2], line=["a", "b"], start=START, end=END)
    for name in ("line", "name_of_series", "whichever"):
        assert place(tmp_path, content.rename(columns={"line": name}), names="ab") == [ROWS[:1], ROWS[1:]]
    assert place(tmp_path, content.drop(columns="line"), names="12") == [ROWS, ROWS]
    with pytest.raises(InputError, match="'b' does not name one series"):
        place(tmp_path, content, names="ac")


@pytest.mark.parametrize("seed", range(3))
def test_damage_is_no_crash(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for name in rng.choice(list(LISTS), 25):
        damaged = bytearray(save(tmp_path, name, LISTS[name]).read_bytes())
        at = int(rng.integers(len(damaged)))
        damaged[at : at + int(rng.choice([0, 1, 9, 999]))] = bytes(
            rng.choice(list(b'",;\n:[{-e.9 '), rng.integers(3)).tolist()
        )
        try:
            (found,) = place(tmp_path, bytes(damaged), name)
        except InputError as error:
            assert name in str(error)
        else:
            assert all(0 <= start < stop <= len(TIMES) for start, stop in found)


def test_a_single_column_of_times_below_empty_rows_stays_whole(tmp_path):
    book = workbook(list=[[], [], ["Start Time"], *([time] for time in START)])
    assert marked(save(tmp_path, "list.xlsx", book), [Series("log", np.zeros((2000, 1)), times=TIMES)]) == [
        [[70, 71], [1430, 1431]]
    ]

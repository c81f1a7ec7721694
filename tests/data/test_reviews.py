"""Reviewed spans, and labels that say nothing."""

import numpy as np
import pandas as pd
import pytest
import simulated

from wetas_jax.base.errors import InputError
from wetas_jax.data import memory
from wetas_jax.data.labels import reviews
from wetas_jax.data.loading import load
from wetas_jax.data.series import Standing, covered, runs
from wetas_jax.data.source import Dialect, Listing, Source
from wetas_jax.data.splits.entries import entries_of
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.metrics import evaluate
from wetas_jax.methods import make_config
from wetas_jax.runs.run import fingerprint, make_job

TABLE, HEADER = simulated.frame(40), "series,start,end,label\n"
EVENTS = runs(TABLE.alarm.to_numpy())


def loaded(folder, spans=None, table=TABLE, encoding="utf-8", **flags):
    table.to_csv(folder / "log.csv", index=False)
    if spans is not None:
        (folder / "reviewed.csv").write_text(spans, encoding=encoding)
        flags["reviewed"] = str(folder / "reviewed.csv")
    flags.setdefault("label_column", None if "labels" in flags else "alarm")
    return load(Source(**{"data": str(folder), "window": "100"} | flags), None)


def rows_of(series, kind):
    return [list(one.input_rows(*span)) for one in series for span in runs(one.stands(kind)).tolist()]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER + "log,210,230,anomaly\nlog,2100,2200,normal\n", "utf-8"),
        ('Label;End;Start;Series;note\nAnomaly;230;210;"log.csv";ä\nOK;2200;2100;LOG;\n', "utf-16"),
        ("start\tend\tlabel\n210.0\t220\t1\n215\t230\t1\n2100\t2200\t0\n", "utf-8-sig"),
    ],
)
def test_verdicts_overrule_labels(tmp_path, text, encoding):
    splits = loaded(tmp_path, text, encoding=encoding).splits
    assert rows_of(splits["train"], Standing.ANOMALY) == [[210, 230]]
    assert rows_of(splits["valid"], Standing.NORMAL) == [[2100, 2200]]
    train, valid = Windows(splits["train"], 100), Windows(splits["valid"], 100)
    assert np.flatnonzero(train.labels).tolist() == [1, 2, 4, 8, 11, 14, 18] and valid.normal[1]


@pytest.mark.parametrize("span", [(210, 230), (3510, 3530)], ids=["train", "test"])
def test_a_rough_verdict_is_an_entry_that_the_saved_model_learns_from(tmp_path, span):
    dataset, (start, stop) = loaded(tmp_path, f"{HEADER}log,{span[0]},{span[1]},rough\nlog,2100,2200,normal\n"), span
    (whole,) = dataset.undivided.series
    assert (
        rows_of(dataset.splits["train"], Standing.ROUGH) == [[start, stop]]
        and Windows([whole], 100).labels[start // 100]
    )
    assert (
        entries_of(whole, 100).bounds.tolist() == [[start - 10, stop + 10]] and not whole.point_labels[2100:2200].any()
    )
    assert not whole.stands(Standing.HELD_OUT).any() and not whole.point_labels[start:stop].any()


def test_a_cleared_incident_is_dropped_and_a_partly_cleared_one_stays(tmp_path):
    (tmp_path / "list.csv").write_text("start,end\n" + "".join(f"{a},{b}\n" for a, b in EVENTS))
    spans = f"{HEADER}log,100,200,normal\nlog,400,{EVENTS[1, 0] + 2},normal\n"
    train = loaded(tmp_path, spans, TABLE.drop(columns="alarm"), labels=str(tmp_path / "list.csv")).splits["train"]
    assert train[0].incidents.tolist() == EVENTS[1:6].tolist()


@pytest.mark.parametrize("arranged", ["newest first", "resampled"])
def test_rows_come_back_as_segments_give_them(tmp_path, arranged):
    table, flags = (TABLE[::-1], {}) if arranged == "newest first" else (TABLE, {"dialect": Dialect(resample="2min")})
    plain = loaded(tmp_path, None, table, **flags).splits["train"][0]
    span = "{},{}".format(*plain.input_rows(301, 324))
    marked = loaded(tmp_path, f"{HEADER}log,{span},anomaly\n", table, **flags).splits["train"][0]
    assert runs(marked.stands(Standing.ANOMALY)).tolist() == [[301, 324]]


def test_verdicts_in_the_test_split_are_trained_on_and_not_tested(tmp_path):
    start, end = EVENTS[9]
    splits = loaded(tmp_path, f"{HEADER}log,{start},{end},anomaly\n").splits
    train, (test,) = Windows(splits["train"], 100), splits["test"]
    assert (train.labels.sum(), train.normal.sum()) == (7, 14)  # Nothing else of the test's labels has come along.
    assert rows_of([test], Standing.HELD_OUT) == [[3100, 3200]]
    marked = TABLE.alarm.to_numpy(bool)[2800:].copy()
    marked[300:400] = ~marked[300:400]
    windows = Windows([test], 100)
    metrics = evaluate(windows, [marked * 1.0], [marked], windows.peaks([marked]))
    assert metrics["f1"] == metrics["instance_f1"] == metrics["auroc"] == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, "holds no reviewed span"),
        ("series,start,end\nlog,1,5\n", "no column 'label'"),
        (HEADER + "log,1,5,maybe\n", "'maybe' is not a verdict"),
        (HEADER + "log,5,5,normal\n", "not after its start"),
        (HEADER + "log,2024-03-11,5,normal\n", "not a row number"),
        (HEADER + "pump,1,5,normal\n", "does not name one series"),
        (HEADER + "log,1,5,normal\nlog,9000,9005,normal\n", "'9000' lies outside"),
        (HEADER + "log,1,9,normal\nlog,8,12,anomaly\n", "overlaps one with the other verdict"),
    ],
)
def test_bad_reviews_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)


def test_other_verdicts_make_another_run(tmp_path):
    jobs = [make_job(loaded(tmp_path, f"{HEADER}log,210,{end},anomaly\n"), make_config()) for end in (230, 231)]
    assert fingerprint(jobs[0]) != fingerprint(jobs[1])


@pytest.mark.parametrize(
    ("cell", "flag"), [(-999, "-999"), ("-999.0", "-999"), ("unsure", "x,Unsure"), (None, "empty")]
)
def test_unknown_rows_are_neither_normal_nor_anomalous(tmp_path, cell, flag):
    table = TABLE.astype({"alarm": object})
    table.loc[[*range(250, 450), *range(3100, 3200)], "alarm"] = cell
    table.loc[460, "alarm"] = 1
    splits = loaded(tmp_path, None, table[::-1], listing=Listing(unknown=flag)).splits
    train, test = Windows(splits["train"], 100), Windows(splits["test"], 100)
    assert np.flatnonzero(~train.labels & ~train.normal).tolist() == [2, 3] and train.labels[4]
    assert Windows(splits["train"], 100, incomplete=True).normal[2]
    truth = [TABLE.alarm.to_numpy(bool)[2800:]]
    assert evaluate(test, [truth[0] * 1.0], truth, test.peaks(truth))["precision"] == 1


def test_labels_that_lack_something_name_the_flag(tmp_path):
    only_anomalies = loaded(tmp_path, None, TABLE.replace({"alarm": {0: -1}}), listing=Listing(unknown="-1,7"))
    with pytest.raises(InputError, match="--incomplete_labels"):
        make_job(only_anomalies, make_config())
    assert make_job(only_anomalies, make_config(incomplete_labels=True)).windows["train"].normal.sum() == 14
    pd.DataFrame(EVENTS, columns=["start", "end"]).to_csv(tmp_path / "list.csv", index=False)
    with pytest.raises(InputError, match="--label_kind=exact"):
        make_job(
            loaded(tmp_path, labels=str(tmp_path / "list.csv"), ignore_columns=("alarm",)),
            make_config(supervision="points"),
        )
    with pytest.raises(InputError, match="applies only to --preset=fast"):
        make_config("paper", incomplete_labels=True)
    assert make_config(dataset="emg", supervision="points").preset == "fast"


def test_in_the_authors_layout_a_span_lies_in_one_split(tmp_path):
    values, labels = TABLE[["flow", "level"]].to_numpy(), TABLE.alarm.to_numpy()
    for split in ("train", "valid", "test"):
        (tmp_path / "data" / split).mkdir(parents=True)
        np.save(tmp_path / "data" / split / "a.npy", np.array([values, labels, values.shape], object))
    (tmp_path / "reviewed.csv").write_text(f"{HEADER}train/a,5,9,anomaly\n")
    splits = load(Source(data=str(tmp_path / "data"), reviewed=str(tmp_path / "reviewed.csv")), None).splits
    assert [rows_of(part, Standing.ANOMALY) for part in splits.values()] == [[[5, 9]], [], []]
    assert splits["test"][0].name == splits["train"][0].recording == "a"


SPANS = [(300, 324, "anomaly"), (324, 340, "normal"), (1003, 1047, "anomaly"), (2100, 2200, "normal")]
TIMES = {
    "minutes": TABLE.time,
    "seconds": pd.Series(pd.date_range("2024-03-04 23:00:07", periods=len(TABLE), freq="10s")),
    # The clock goes back at row 1020, so rows 960 to 1019 have the same local times as the next sixty.
    "zoned": pd.Series(pd.date_range("2024-10-26 10:00", periods=len(TABLE), freq="min", tz="Europe/Berlin")),
    "repeated": TABLE.time[np.arange(len(TABLE)) // 4].reset_index(drop=True),
    "numbers": pd.Series(40_000 + np.arange(len(TABLE)) / 8),
}
TIMES["local"] = TIMES["zoned"].dt.tz_localize(None)


def with_times(times, spell=str, spans=SPANS):
    lines = [f"log,{a},{b},{label},{spell(times[a])},{spell(times[b - 1])}\n" for a, b, label in spans]
    return "series,start,end,label,start_time,end_time\n" + "".join(lines)


def verdicts_in(dataset, original_rows):
    """As SPANS has them, given the first export's row for each row of this one."""
    series = dataset.splits["train"] + dataset.splits["valid"]
    kinds = (Standing.ANOMALY, "anomaly"), (Standing.NORMAL, "normal")
    bounds = {label: runs(covered(np.array(rows_of(series, kind)), len(original_rows))) for kind, label in kinds}
    found = [(original_rows[a:b], label) for label, own in bounds.items() for a, b in own]
    return sorted((rows.min(), rows.max() + 1, label) for rows, label in found)


@pytest.mark.parametrize("dropped", [0, 137])
@pytest.mark.parametrize(
    ("times", "spell"),
    [
        *((name, str) for name in TIMES),
        ("zoned", lambda time: time.tz_convert("UTC").isoformat()),
        ("minutes", lambda time: time.strftime("%m/%d/%Y %I:%M %p")),
        ("seconds", lambda time: time.strftime("%d.%m.%Y %H:%M")),
    ],
)
def test_verdicts_stay_on_their_times_in_a_new_export(tmp_path, caplog, times, spell, dropped):
    table = TABLE.assign(time=TIMES[times])[dropped:]
    spans = SPANS + [(1501 + 11 * i, 1508 + 12 * i, "normal") for i in range(4)]  # Their ends fix the seconds.
    dataset = loaded(tmp_path, with_times(TIMES[times], spell, spans), table, dialect=Dialect(date_order="mdy"))
    assert verdicts_in(dataset, table.index) == sorted(spans)
    assert ("8 such verdict(s) are placed by their times" in caplog.text) == bool(dropped)
    assert "may be off" not in caplog.text


def test_times_place_verdicts_in_rearranged_data(tmp_path):
    text = with_times(TABLE.time)
    for table in (TABLE[::-1], TABLE.drop(range(500, 505))):
        assert verdicts_in(loaded(tmp_path, text, table), table.index) == SPANS
    coarse = loaded(tmp_path, text, TABLE[137:], dialect=Dialect(resample="5min"), window="20")
    expected = [(300, 325, "anomaly"), (325, 340, "normal"), (1000, 1050, "anomaly"), SPANS[3]]
    assert verdicts_in(coarse, TABLE.index[137:]) == expected


def test_times_tell_a_training_table_from_a_validation_table():
    """Both are called "series", and count their rows from 0."""
    table = TABLE.assign(time=TIMES["zoned"])
    dataset = memory.dataset(table[:2000], "alarm", (table[2000:], "alarm"), Source(window="100"), 0)
    spans = pd.DataFrame({"start": [100], "end": 120, "label": "anomaly"})
    spans = spans.assign(start_time=table.time[2100], end_time=table.time[2119])
    splits = reviews.applied(dataset, reviews.read(spans, Dialect())).splits
    assert [rows_of(splits[name], Standing.ANOMALY) for name in ("train", "valid")] == [[], [[100, 120]]]


def test_verdicts_without_times_on_either_side_keep_their_rows(tmp_path):
    mixed = with_times(TABLE.time, spans=SPANS[2:3]) + "log,10,20,normal,,\n"
    assert verdicts_in(loaded(tmp_path, mixed, TABLE[100:]), TABLE.index[100:]) == [(110, 120, "normal"), SPANS[2]]
    assert verdicts_in(loaded(tmp_path, with_times(TABLE.time), TABLE.drop(columns="time")), TABLE.index) == SPANS


def test_verdicts_whose_times_are_gone_or_unclear_are_named(tmp_path, caplog):
    with pytest.raises(InputError, match=r"1 such verdict.*--unmatched=skip"):
        loaded(tmp_path, with_times(TABLE.time), TABLE[330:])
    caplog.set_level("INFO")
    dataset = loaded(tmp_path, with_times(TABLE.time), TABLE[330:], dialect=(skip := Dialect(unmatched="skip")))
    assert verdicts_in(dataset, TABLE.index[330:]) == [(330, 340, "normal"), *SPANS[2:]]
    assert "'2024-03-11 05:00:00' begins a span whose times are not in the data" in caplog.text
    assert "left out 1 such verdict(s)" in caplog.text and "1 such verdict(s) keep the part" in caplog.text

    # Alone, a span within the repeated hour fits both hours, and one without seconds fits several rows.
    table = TABLE.assign(time=TIMES["local"]).drop(range(100, 105)).drop(range(1500, 1503))
    dataset = loaded(tmp_path, with_times(TIMES["local"], spans=[(970, 980, "anomaly"), SPANS[3]]), table, dialect=skip)
    assert verdicts_in(dataset, table.index) == SPANS[3:] and "rows that lie far apart" in caplog.text
    text, table = (
        with_times(TIMES["seconds"], lambda time: str(time)[:16], SPANS[2:3]),
        TABLE.assign(time=TIMES["seconds"]),
    )
    ((start, stop, _),) = verdicts_in(loaded(tmp_path, text, table[50:]), TABLE.index[50:])
    assert abs(start - 1003) <= 3 and stop - start == 44 and "take the middle one" in caplog.text


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("2023-01-01 10:00,2023-01-01 11:00", "not in the data.*remove their start_time and end_time"),
        ("2024-03-11 10:00,", "both its times, or neither"),
        ("2024-03-11 10:00,2024-03-11 09:00", "comes before its start"),
        ("15:23.5,16:40.0", r"'15:23.5' is not a time like the others\. To place verdicts by their rows"),
        ("2024-03-11 10:00+02:00,2024-03-11 11:00+02:00", "Pass --timezone"),
        ("03/04/2024 10:00,03/04/2024 16:00", "--date_order=dmy or --date_order=mdy"),
    ],
)
def test_bad_times_are_refused(tmp_path, times, message):
    table = TABLE.assign(time=pd.date_range("2024-03-01", periods=len(TABLE), freq="h"))
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, f"series,start,end,label,start_time,end_time\nlog,1,5,normal,{times}\n", table)

"""Labelling tools' exports and logs of state changes mark the same rows as a plain list. All data is simulated."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from exports import marked, save

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import Series

TIMES = pd.date_range("2025-03-13", periods=600, freq="min")
ROWS = [[70, 85], [200, 215], [430, 445]]
STAMPS = [(str(TIMES[start]), str(TIMES[stop - 1])) for start, stop in ROWS]
SECONDS = [(60.0 * start, 60.0 * (stop - 1)) for start, stop in ROWS]
EDGES = TIMES[np.ravel(ROWS)]


def logs(*names, times=TIMES):
    return [Series(name, np.zeros((600, 1)), times=times) for name in names or ["log"]]


def regions(pairs, key="timeserieslabels", label="Fault"):
    return [{"start": start, "end": end, "instant": False, key: [label]} for start, end in pairs]


def task(found, file="/data/upload/1/0a1b2c3d-log.csv", others=()):
    results = [{"value": one, "from_name": "label"} for one in found]
    return {
        "id": 1,
        "annotations": [{"result": results, "was_cancelled": False}, *others],
        "predictions": [{"result": [{"value": one} for one in regions([(0, 5)])]}],
        "data": {"csv": file},
        "created_at": "2025-03-13T09:30:00Z",
        "updated_at": "2025-03-13T09:35:00Z",
    }


def changes(opens, closes, name="state", **others):
    return pd.DataFrame({"time": EDGES, name: [opens, closes] * 3, **others})


CANCELLED = {"result": [{"value": regions([(1, 9)])[0]}], "was_cancelled": True}
BRIEF = {"csv": "/data/upload/1/0a1b2c3d-log.csv", "id": 1, "label": regions(STAMPS), "updated_at": str(TIMES[9])}
MILLIS = EDGES.as_unit("ms").astype(int)
GRAFANA = changes("Alerting", "Normal (Updated)", "newState", prevState=["Pending", "Alerting"] * 3, alertId=7)
GRAFANA = GRAFANA.assign(time=MILLIS, timeEnd=MILLIS, created=MILLIS[0], id=range(6))
LISTS = {
    "studio.json": json.dumps(
        [task([*regions(STAMPS), *regions([STAMPS[0][:1] * 2], label="Normal")], others=[CANCELLED])]
    ),
    "one task.json": json.dumps(task(regions(STAMPS), "renamed.csv")),
    "stored.json": json.dumps(
        {"result": [{"value": one} for one in regions(STAMPS)], "task": {"data": {"csv": "log.csv"}}}
    ),
    "brief.json": json.dumps([BRIEF]),
    "studio.csv": pd.DataFrame([BRIEF | {"label": json.dumps(regions(STAMPS))}]),
    "rows.json": json.dumps([task(regions((start, stop - 1) for start, stop in ROWS))]),
    "audio.json": json.dumps([task(regions(SECONDS, "labels"))]),
    "video.json": json.dumps(
        [task({"ranges": [{"start": a + 1, "end": b}], "timelinelabels": ["x"]} for a, b in ROWS)]
    ),
    "track.txt": "".join(f"{a:.6f}\t{b:.6f}\tleak, loud\r\n\\\t100.0\t900.0\r\n" for a, b in SECONDS).encode("utf-16"),
    "commas.txt": "".join(f"{a:.6f}\t{b:.6f}\t\n" for a, b in SECONDS).replace(".", ","),
    "events.tsv": "onset\tduration\ttrial_type\n" + "".join(f"{a:.0f}\t900\tfault\n" for a, _ in SECONDS),
    "thousands.tsv": "onset\tduration\n" + "".join(f"{a:,.1f}\t900\n" for a, _ in SECONDS),
    "onsets.csv": pd.DataFrame({"Duration (s)": 900, "Onset": [a for a, _ in SECONDS]}),
    "grafana.json": GRAFANA[::-1].to_json(orient="records"),
    "firing.csv": changes("firing", "resolved", "status", received_at=EDGES + pd.Timedelta("3s")),
    "german.csv": changes("Kommt", "Geht", "Meldung").to_csv(index=False, sep=";", date_format="%d.%m.%y %H:%M"),
    "unknown kind.csv": changes("Überhitzung", "Normal"),
    "resaved.csv": "".join(f'"{a:.6f}";"{b:.6f}";"x"\n' for a, b in SECONDS),
    "switch.csv": changes(1, 0, "StateAfter"),
    "words.csv": changes("Seizure start", "Seizure end", "label")
    .assign(time=np.ravel(ROWS))
    .rename(columns={"time": "row"}),
    "repeats.csv": pd.DataFrame(
        {
            "time": TIMES[[5, 60, 70, 75, 80, 85, 90, 200, 215, 430, 445]],
            "state": "OK Pending WARNING CRITICAL ACK OK OK WARNING OK CRITICAL OK".split(),
        }
    ),
}


@pytest.mark.parametrize("name", LISTS)
def test_spellings(tmp_path, name):
    assert marked(save(tmp_path, name, LISTS[name]), logs()) == [ROWS]


def test_tasks_name_their_series(tmp_path):
    files = ["/data/upload/1/0a1b2c3d-pump_a.csv", "/data/local-files/?d=site%2Fb.csv", "s3://logs/c.csv?token=1"]
    tasks = [task(regions(pairs), file) for pairs, file in zip([SECONDS[:1], SECONDS[1:], []], files, strict=True)]
    series = logs("pump a", "b", "c", times=pd.Index(60.0 * np.arange(600)))
    assert marked(save(tmp_path, "studio.json", json.dumps(tasks)), series) == [ROWS[:1], ROWS[1:], []]


def test_a_folder_holds_a_track_for_each_series(tmp_path):
    for name, pairs in {
        "a.txt": SECONDS[:1],
        "b_labels.txt": SECONDS[1:],
        "c.txt": [],
        "d_run_events.txt": SECONDS,
    }.items():
        save(tmp_path, name, "".join(f"{a:.6f}\t{b:.6f}\tx\n" for a, b in pairs))
    assert marked(tmp_path, logs("a", "train/b", "c", "d_run_eeg")) == [ROWS[:1], ROWS[1:], [], ROWS]


@pytest.mark.parametrize("seed", range(3))
def test_alarms_that_overlap_are_told_apart(tmp_path, seed):
    rng = np.random.default_rng(seed)
    spans = np.sort(rng.choice(600, (3, 6), replace=False)).reshape(-1, 2)
    table = pd.DataFrame({"time": TIMES[spans.ravel()], "event": ["raised", "cleared"] * 9, "id": range(18)})
    table = table.assign(rule=np.repeat(list("abc"), 6), shift=rng.choice(["early", "late"], 18)).drop(17)
    spans[-1, 1] = 600  # Nothing closes the last one.
    assert sorted(marked(save(tmp_path, "log.csv", table.sort_values("time")), logs())[0]) == sorted(spans.tolist())


def test_moments_with_a_status_or_a_verdict_are_no_changes(tmp_path):
    tickets = pd.DataFrame({"time": EDGES, "status": ["closed", "open", "resolved", "closed", "closed", "open"]})
    moments = [[row, row + 1] for row in np.ravel(ROWS)]
    assert marked(save(tmp_path, "list.csv", tickets), logs()) == [moments]
    with pytest.raises(InputError, match="--end_column=none"):
        marked(path := save(tmp_path, "list.csv", changes("anomaly", "normal", "label")), logs())
    assert marked(path, logs(), end_column="none") == [moments[::2]]
    assert marked(save(tmp_path, "list.csv", changes("Alerting", "Normal")), logs(), end_column="none") == [
        moments[::2]
    ]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (changes("hälytys", "normaali"), ROWS),
        (pd.DataFrame({"start": EDGES[::2], "updated_at": TIMES[-1], "checked": [b for _, b in STAMPS]}), ROWS),
        (pd.DataFrame({"start": EDGES[::2], "updated_at": TIMES[-1]}), [[start, start + 1] for start, _ in ROWS]),
    ],
)
def test_the_first_advice_of_an_error_leads_to_the_right_reading(tmp_path, table, expected):
    with pytest.raises(InputError) as error:
        marked(path := save(tmp_path, "list.csv", table), logs())
    flag, value = re.search(r"--(\w+)=('.*?'|[^\s,]+)", str(error.value)).groups()
    assert marked(path, logs(), **{flag: shlex.split(value)[0]}) == [expected]


def test_seconds_without_a_unit_are_not_taken_for_rows(tmp_path):
    with pytest.raises(InputError, match="start_s and end_s"):
        marked(save(tmp_path, "list.csv", "start,end\n120,180\n12000,12840\n25800,26640\n"), logs())

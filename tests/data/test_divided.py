"""A table reads the same however it is named, ordered, wrapped, or divided among files. The data is simulated."""

import json
import unicodedata

import numpy as np
import pandas as pd
import pytest
from exports import log
from numpy.testing import assert_allclose, assert_array_equal

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.cells.names import SeriesNames, find_name
from wetas_jax.data.loading import load
from wetas_jax.data.series import Standing
from wetas_jax.data.source import Dialect, Listing, Source

ROWS = [[70, 85], [390, 405], [700, 715], [1190, 1205]]
SCRIPTS = ("温度压力流量泵风机", "температурадавление", "θερμοκρασίαπίεση", "ضغطحرارةمضخة")


def plant(seed=0, rows=1500):
    return log(rows, seed).assign(flow=np.random.default_rng(seed).normal(5, 1, rows).round(2))


LOG = plant()
LIST = pd.DataFrame({"start": [LOG.time[a] for a, _ in ROWS], "end": [LOG.time[b - 1] for _, b in ROWS]})


def loaded(folder, files, incidents=LIST, listing=None, **dialect):
    """Saves the files and the list, and returns the channels and the whole series by name."""
    for name, content in {**{f"logs/{name}": one for name, one in files.items()}, "list.csv": incidents}.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        elif name.endswith(".parquet"):
            content.to_parquet(path, index=False)
        elif name.endswith(".json"):
            content.astype({"time": str}).to_json(path, orient="records")
        else:
            content.to_csv(path, index=False)
    flags = {"dialect": Dialect(**dialect), "listing": listing or Listing()}
    dataset = load(Source(data=str(folder / "logs"), labels=str(folder / "list.csv"), window="60", **flags), None)
    return dataset.columns, {one.name: one for one in dataset.undivided.series}


def assert_is(found, name=None, table=LOG, incidents=ROWS):
    columns, series = found
    (one,) = [series[name]] if name else series.values()
    assert sorted(columns) == sorted(table.columns[1:]) and one.incidents.tolist() == incidents
    assert_allclose(one.values, table[list(columns)], rtol=1e-6)
    assert_array_equal(seconds(one.times), seconds(pd.Index(table.time)))


def dealt_rows(table, rng, how):
    count = rng.integers(2, 6)
    cuts = np.sort(rng.integers(50, len(table) - 50, count - 1))
    owners = {"turns": table.index % count, "blocks": np.searchsorted(cuts, table.index)}
    owner = owners.get(how, rng.integers(count, size=len(table)))
    parts = [part.sample(frac=1, random_state=rng) if how == "shuffled" else part for _, part in table.groupby(owner)]
    return {f"part-{i}{rng.choice(['.csv', '.parquet', '.json'])}": part for i, part in enumerate(parts)}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("how", ["turns", "random", "shuffled", "blocks"])
def test_dealing_the_rows_among_files_changes_nothing(tmp_path, how, seed):
    found = loaded(tmp_path, dealt_rows(LOG, np.random.default_rng(seed), how) | {"_SUCCESS": ""})
    assert_is(found)
    assert next(iter(found[1].values())).input_rows(390, 405) == (390, 405)


@pytest.mark.parametrize("seed", range(4))
def test_dealing_the_columns_among_files_and_folders_changes_nothing(tmp_path, seed):
    rng, machines = np.random.default_rng(seed), {f"pump-{i}": plant(i) for i in range(1, seed % 2 * 2 + 2)}
    groups = np.array_split(rng.permutation(LOG.columns[1:]), rng.integers(2, 4))
    pattern = ["{0}/{1}.csv", "{0}/{1}.csv", "{1}.csv", "{1}/{0}.csv"][seed]
    files = {
        pattern.format(name, group[0]): table[["time", *group]].rename(columns={"time": rng.choice(["time", "Date"])})
        for name, table in machines.items()
        for group in groups
    }
    found = loaded(tmp_path, files)
    for name, table in machines.items():
        assert_is(found, name if len(machines) > 1 else None, table)


@pytest.mark.parametrize("how", ["turns", "random", "blocks", "sensors", "long", "long by tag"])
def test_a_fleet_keeps_its_machines_however_it_is_divided(tmp_path, how):
    machines = {"pump-1": LOG, "pump-2": plant(1).assign(temp=lambda one: one.temp + 6)}
    fleet = pd.concat([one.assign(machine=name) for name, one in machines.items()])
    fleet, rng = fleet.sort_values("time", kind="stable", ignore_index=True), np.random.default_rng(1)
    long = fleet.melt(["time", "machine"], var_name="tag").sort_values("time", kind="stable", ignore_index=True)
    files = {
        "sensors": {f"{name}.csv": fleet[["time", "machine", name]] for name in LOG.columns[1:]},
        "long": dealt_rows(long, rng, "random"),
        "long by tag": {f"{name}.csv": part for name, part in long.groupby("tag")},
    }.get(how) or dealt_rows(fleet, rng, how)
    found = loaded(tmp_path, files, LIST.assign(machine=["pump-1", "pump-1", "pump-2", "pump-2"]))
    assert_is(found, "pump-1", machines["pump-1"], ROWS[:2])
    assert_is(found, "pump-2", machines["pump-2"], ROWS[2:])


@pytest.mark.parametrize("seed", range(4))
def test_other_scripts_orders_and_folders_change_nothing(tmp_path, seed):
    rng, letters = np.random.default_rng(seed), SCRIPTS[seed]
    names = {name: f"{letters[i : i + 3]}1" for i, name in enumerate(["a", "b", "temp", "power", "flow"])}
    tables = {names["a"]: LOG.rename(columns=names), names["b"]: plant(1).rename(columns=names)}
    files = {f"site/{i}/{name}.csv": one[rng.permutation(one.columns)] for i, (name, one) in enumerate(tables.items())}
    owners = [unicodedata.normalize("NFD", names[one]).upper() for one in "aabb"]
    found = loaded(tmp_path, files, LIST.assign(where=owners))
    for i, (name, table) in enumerate(tables.items()):
        assert_is(found, f"site/{i}/{name}", table, ROWS[2 * i : 2 * i + 2])


def test_names_match_exactly_or_not_at_all():
    assert find_name("Ｔemp _1", ["temp1", "temp2"]) == "temp1" and find_name("Du\u0308se", ["düse"]) == "düse"
    for wanted, other in [("温度1", "压力1"), ("Δp", "Σp"), ("1-11", "11-1"), ("V-", "V"), ("pump-02", "pump-2")]:
        assert find_name(wanted, [other]) is None and not SeriesNames([other]).meant(wanted)
    names = SeriesNames(["north/pump", "south/pump", "south/fan", "valve"])
    assert names.meant("FAN.csv") == ["south/fan"] and names.meant(r"C:\logs\valve.csv.1") == ["valve"]
    assert len(names.meant("pump")) == 2 and not names.meant("north/fan")


def test_machines_stay_apart(tmp_path):
    later = plant(1).assign(time=LOG.time + pd.Timedelta("30s"), temp=LOG.temp + 3)
    assert list(loaded(tmp_path / "turns", {"a.csv": LOG, "b.csv": later})[1]) == ["a", "b"]
    days = {"a.csv": LOG[:600], "b.csv": LOG[600:]}
    assert list(loaded(tmp_path / "named", days, LIST.assign(series=list("aabb")))[1]) == ["a", "b"]
    assert list(loaded(tmp_path / "flag", days, join="none")[1]) == ["a", "b"]
    days = {f"{name}_2025-03-0{i}.csv": part for name in "pq" for i, part in enumerate(days.values(), 3)}
    assert_is(found := loaded(tmp_path / "daily", days), "p")
    assert list(found[1]) == ["p", "q"]


def test_where_two_readings_remain_the_flag_is_named(tmp_path):
    files = {f"{name}.csv": LOG[["time", name]].rename(columns={name: "value"}) for name in LOG.columns[1:]}
    with pytest.raises(InputError, match=r"--join=columns.*--join=none"):
        loaded(tmp_path, files)
    assert_is(loaded(tmp_path, files, join="columns"))
    assert len(loaded(tmp_path, files, join="none")[1]) == 3
    rng = np.random.default_rng(0)
    uneven = LOG.drop(columns="flow").assign(time=LOG.time + pd.to_timedelta(rng.integers(0, 59, len(LOG)), "s"))
    with pytest.raises(InputError, match="--join=rows"):
        loaded(tmp_path / "uneven", files := dealt_rows(uneven, rng, "random"))
    assert [len(one) for one in loaded(tmp_path / "uneven", files, join="rows")[1].values()] == [len(LOG)]


def test_every_file_is_read_or_named(tmp_path):
    files = {"pump.csv": LOG[1000:], "pump.csv.1": LOG[500:1000], "pump.json": LOG[:500], "plot.png": "x", "a.py": "x"}
    assert_is(loaded(tmp_path, files := files | {"settings.json": '{"unit": "C", "tags": ["a"]}'}), "pump")
    for name, content in {"old/pump.h5": "x", "prices.txt": "item,price\nbolt,3\nnut,2\n"}.items():
        with pytest.raises(InputError, match=r"(pump\.h5|prices\.txt).*--ignore_files"):
            loaded(tmp_path, files | {name: content})
        assert_is(loaded(tmp_path, files, ignore_files="old,prices.*"))


STAMPS, UNIX = LOG.time.dt.strftime("%Y-%m-%dT%H:%M:%SZ").tolist(), seconds(pd.Index(LOG.time)).tolist()
SHAPES = {
    "lists": lambda v: {"R": [{"Id": f"m{n}", "Label": n, "Times": STAMPS[::-1], "Values": v[n][::-1]} for n in v]},
    "pairs": lambda v: [{"target": n, "points": [[x, t] for t, x in zip(UNIX, v[n], strict=True)]} for n in v],
    "by key": lambda v: {n: [{"ts": 1000 * t, "value": str(x)} for t, x in zip(UNIX, v[n], strict=True)] for n in v},
    "deep": lambda v: {
        "value": [
            {
                "name": {"value": n},
                "parts": [{"data": [{"at": t, "average": x} for t, x in zip(STAMPS, v[n], strict=True)]}],
            }
            for n in v
        ]
    },
    "columns": lambda v: {"place": [1, 2, 3], "units": {"temp": "C"}, "hourly": {"time": STAMPS, **v}},
    "rows": lambda v: {
        "results": [{"series": [{"columns": ["time", *v], "values": list(zip(STAMPS, *v.values(), strict=True))}]}]
    },
    "hits": lambda v: {
        "hits": {"hits": [{"_id": "x", "doc": row} for row in pd.DataFrame({"at": STAMPS, **v}).to_dict("records")]}
    },
}


@pytest.mark.parametrize("shape", SHAPES)
def test_times_and_values_are_found_in_json_by_their_shape(tmp_path, shape):
    columns, series = loaded(tmp_path, {"log.json": json.dumps(SHAPES[shape](LOG.iloc[:, 1:].to_dict("list")))})
    assert_is(([name.removeprefix("doc.") for name in columns], series))


def test_a_search_export_and_a_zone_in_words(tmp_path):
    assert_is(loaded(tmp_path, {"log.csv": LOG.assign(time=LOG.time.dt.strftime("%b %d, %Y @ %H:%M:%S.000"))[::-1]}))
    late = (LOG.time + pd.to_timedelta(LOG.index % 14, "ms")).dt.strftime("%Y/%m/%d %H:%M:%S.%f")
    files = {"log.csv": LOG.assign(time=late).rename(columns={"time": "(Log 4.0) (Eastern Standard Time)(300)"})}
    in_utc = (LIST + pd.Timedelta("5h")).apply(lambda times: times.dt.tz_localize("UTC"))
    with pytest.raises(InputError, match="--timezone"):
        loaded(tmp_path, files, in_utc)
    assert loaded(tmp_path, files, in_utc, timezone="America/New_York")[1]["log"].incidents.tolist() == ROWS


LATER = LIST.end + pd.Timedelta("2D")
LISTS = {
    "tickets": pd.DataFrame(
        zip(["OPS-1"] * 4, LIST.start, LATER, LATER, LIST.end, "abab", "ccdd", strict=True),
        columns=["Key", "Created", "Updated", "Last Viewed", "Resolved", "Labels", "Labels"],
    ),
    "pages": LIST.set_axis(["created_on", "resolved_on"], axis=1).assign(seconds_to_first_ack=65, auto_resolved=1),
    "another language": LIST[["end", "start"]].set_axis(["loppu", "alku"], axis=1),
    "another order of dates": LIST.apply(lambda times: times.dt.strftime("%y/%m/%d %H:%M")),
}


@pytest.mark.parametrize("name", LISTS)
def test_a_list_is_read_by_what_its_columns_hold(tmp_path, name):
    assert_is(loaded(tmp_path, {"log.csv": LOG}, LISTS[name], date_order="mdy"))


@pytest.mark.parametrize(
    ("extra", "named", "flag"),
    [
        ({"series": "pump-02"}, "pump-02", {"unmatched": "skip"}),
        ({"series": "pump-1", "start": "2026-01-01", "end": "2026-01-02"}, "2026-01-01", {"unmatched": "skip"}),
        ({"series": "pump-1", "result": "No fault found"}, "No fault found", {"listing": Listing("leak")}),
    ],
)
def test_no_incident_is_left_out_or_made_up_unasked(tmp_path, extra, named, flag):
    rows = LIST.astype(str).assign(series=["pump-1", "pump-1", "pump-1", "pump-2"], result="leak").to_dict("records")
    files, incidents = {"pump-1.csv": LOG, "pump-2.csv": plant(1)}, pd.DataFrame([*rows, rows[0] | extra])
    with pytest.raises(InputError, match=rf"{named}.*--(unmatched=skip|anomalous)"):
        loaded(tmp_path, files, incidents)
    assert_is(loaded(tmp_path, files, incidents, **flag), "pump-1", incidents=ROWS[:3])


def test_a_list_of_several_machines_is_not_all_given_to_one_log(tmp_path):
    with pytest.raises(InputError, match="--owner_column=none"):
        loaded(tmp_path, {"log.csv": LOG}, incidents := LIST.assign(machine=list("aabb")))
    assert_is(loaded(tmp_path, {"log.csv": LOG}, incidents, Listing(owner_column="none")))


def test_a_skipped_task_is_unknown(tmp_path):
    value = {"start": str(LIST.start[0]), "end": str(LIST.end[0]), "timeserieslabels": ["fault"]}
    made = {"a": [{"result": [{"value": value}]}], "b": [{"result": [], "was_cancelled": True}], "c": [{"result": []}]}
    tasks = [{"data": {"csv": f"/data/upload/{name}.csv"}, "annotations": one} for name, one in made.items()]
    (tmp_path / "logs").mkdir()
    for name in made:
        LOG.to_csv(tmp_path / "logs" / f"{name}.csv", index=False)
    (tmp_path / "tasks.json").write_text(json.dumps(tasks))
    series = load(Source(data=str(tmp_path / "logs"), labels=str(tmp_path / "tasks.json")), None).undivided.series
    assert [one.stands(Standing.UNKNOWN).mean() for one in series] == [0, 1, 0]


def test_columns_that_would_mislead_are_not_used(tmp_path):
    hours, starts = (500 + LOG.index / 60).round(4), LOG.index // 400
    columns, series = loaded(tmp_path, {"log.csv": LOG.assign(run_hours=hours, to_service=900 - hours, starts=starts)})
    assert columns == (*LOG.columns[1:], "starts") and np.flatnonzero(series["log"].values[:, 3]).tolist() == [
        400,
        800,
        1200,
    ]
    is_bad = LOG.index // 10 == 20
    flagged = LOG.assign(Quality=np.where(is_bad, "Bad", "Good"))
    with pytest.raises(InputError, match="--quality_column=Quality"):
        loaded(tmp_path, {"log.csv": flagged})
    flagged.loc[is_bad, LOG.columns[1:]] = 0
    held = LOG.mask(flagged == 0).ffill()
    assert_is(loaded(tmp_path, {"log.csv": flagged}), table=held)

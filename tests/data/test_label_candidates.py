"""Columns that look like labels: the advice of `inspect`, the error without labels, and the warning of a leak."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from exports import log, save

from wetas_jax.base.errors import InputError
from wetas_jax.data.formats.discovery import files_in
from wetas_jax.data.labels import candidates
from wetas_jax.data.loading import load
from wetas_jax.data.overview import overview
from wetas_jax.data.series import covered
from wetas_jax.data.source import Listing, Source

ROWS = 400
BOUNDS = np.array([[30, 40], [130, 145], [230, 240], [350, 360]])
MARKED = covered(BOUNDS, ROWS)
VALVE = (np.arange(ROWS) % 50 < 15).astype(int)


def column(normal, anomalous):
    return np.where(MARKED, anomalous, normal)


def found_in(path, **flags):
    with files_in(path) as files:
        return candidates.in_files(files, Source(data=str(path), **flags))


@pytest.mark.parametrize(
    ("name", "cells", "flags", "is_likely"),
    [
        ("Label", column(0, 1), "--label_column=Label", True),
        ("is fault", MARKED, "--label_column='is fault'", True),
        ("healthy", ~MARKED, "--label_column=healthy --anomalous=False", True),
        ("alarm", column("", "1"), "--label_column=alarm", True),
        ("note", column("normal", "attack"), "--label_column=note", True),
        ("class", column("calm", "pipe's leak"), "--label_column=class --anomalous='pipe'\"'\"'s leak'", True),
        ("mode", column(np.where(VALVE, "run", "stop"), "fault"), "--label_column=mode --anomalous=fault", True),
        ("state", column(1, -1), "--label_column=state --anomalous=-1", False),
        ("running", column(1, 0), "--label_column=running --anomalous=0", False),
        ("valve_pos", column(0.0, 1.0), "--label_column=valve_pos", False),
    ],
)
def test_the_suggested_flags_read_the_labels(tmp_path, name, cells, flags, is_likely):
    path = save(tmp_path, "log.csv", log(ROWS).assign(**{name: cells}))
    (found,) = found_in(path)
    assert (found.flags, found.is_likely) == (flags, is_likely)
    assert found.share == pytest.approx(MARKED.mean())
    given = dict(flag[2:].split("=") for flag in shlex.split(flags))
    source = Source(data=str(path), label_column=given["label_column"], listing=Listing(given.get("anomalous")))
    read = np.concatenate([one.point_labels for part in load(source, None).splits.values() for one in part])
    assert read.tolist() == MARKED.tolist()


def test_columns_of_other_shapes_are_no_candidates(tmp_path):
    others = {
        "scattered": np.random.default_rng(0).random(ROWS) < 0.3,
        "setpoint": column(20.5, 21.5),
        "step": np.arange(ROWS) // 20,
        "day": np.where(np.arange(ROWS) < 300, "2025-03-03", "2025-03-04"),
        "remark": column("calm", "loud, hot"),
        "alarm": 0,
        "label": MARKED,
    }
    assert found_in(save(tmp_path, "log.csv", log(ROWS).assign(**others)), ignore_columns=("label",)) == []


def test_a_name_outranks_a_shape_and_keeps_its_meaning_in_the_majority(tmp_path):
    table = log(ROWS).assign(label=(np.arange(ROWS) == 7), fault=(~MARKED).astype(int), valve=VALVE)
    found = found_in(save(tmp_path, "log.csv", table))
    assert [one.flags for one in found] == [f"--label_column={name}" for name in ("label", "fault", "valve")]


def test_several_files_are_judged_together(tmp_path):
    save(tmp_path, "a.csv", log(ROWS).assign(kind="calm", site_type="old", only_here=column("ok", "fault")))
    save(tmp_path, "b.csv", log(ROWS).assign(Kind=column("calm", "leak"), site_type="old"))
    save(tmp_path, "c.csv", log(ROWS).assign(kind=column("calm", "burst"), site_type="new"))
    assert [one.flags for one in found_in(tmp_path)] == ["--label_column=kind --anomalous=leak,burst"]


def test_stretches_are_found_in_interleaved_series(tmp_path):
    machines = [log(ROWS).assign(machine="a", state=column(0, 1)), log(ROWS).assign(machine="b", state=0)]
    table = pd.concat(machines).sort_values("time", kind="stable")
    assert [one.column for one in found_in(save(tmp_path, "log.csv", table))] == ["state"]


@pytest.mark.parametrize(
    ("columns", "in_overview", "in_error"),
    [
        ({"note": column("ok", "fault"), "valve": VALVE}, "'note' looks like a label", "'note' looks like a label"),
        ({"valve": VALVE}, "No column is clearly a label", "'valve' could be a label, or an ordinary state"),
        ({}, "no column looks like one", "with a list of incidents. If you have none, begin with `wetas scan`"),
    ],
)
def test_inspect_and_train_name_the_same_column(tmp_path, columns, in_overview, in_error):
    source = Source(data=str(save(tmp_path, "log.csv", log(ROWS).assign(**columns))))
    text = overview(source)
    with pytest.raises(InputError, match=in_error) as error:
        load(source, None)
    assert in_overview in text
    expected = [f"--label_column={name}" for name in list(columns)[:1]]
    for said in (text, str(error.value)):
        assert re.findall("--label_column=[a-z]+", said) == expected


def test_a_copy_of_the_labels_is_left_out_or_named_and_a_measurement_is_kept(tmp_path):
    labels = save(tmp_path, "list.csv", pd.DataFrame(BOUNDS, columns=["start_row", "end_row"]))

    def channels(keep=(), **columns):
        data = save(tmp_path, "log.csv", log(ROWS).assign(valve=VALVE, **columns))
        return load(Source(data=str(data), labels=str(labels), keep_columns=keep), None).columns[3:]

    marks = column(0, 1)
    assert channels(is_anomaly=marks) == () and channels(old_alarm=np.arange(ROWS) > 390) == ("old_alarm",)
    assert channels(leak=marks * np.random.default_rng(0).integers(3, 9, ROWS)) == ("leak",)
    for name, values in {"state": column(1, -1), "ticket": marks * (1 + np.arange(ROWS) // 50), "label": VALVE}.items():
        with pytest.raises(InputError, match=f"--ignore_columns={name}, or --keep_columns={name}"):
            channels(**{name: values})
        assert channels((name,), **{name: values}) == (name,)

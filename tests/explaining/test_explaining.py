"""Reasons, kinds and precedents. All data is simulated."""

import io
import re

import numpy as np
import pandas as pd
import plants
import pytest
from numpy.testing import assert_allclose

import wetas_dtw
from wetas_jax import Segmenter
from wetas_jax.explaining.precedents import UNLIKE, warped
from wetas_jax.explaining.traces import STEPS, Trace, Usual
from wetas_jax.runs.segment_table import to_csv

KINDS = {"=leak": ("flow", -5), "Überhitzung": ("temp", 5), "surge": ("flow", 5)}


@pytest.mark.parametrize("seed", range(8))
def test_a_trace_is_the_same_however_its_points_arrive(seed):
    rng = np.random.default_rng(seed)
    values, ones = rng.integers(3, size=(STEPS * 2 ** rng.integers(7), 2)).astype(np.float32), np.ones(2)
    first, *others = filter(len, np.split(values, np.sort(rng.integers(len(values), size=5))))
    trace = Trace.of(Usual(ones, ones, ones, ones), first)
    for part in others:
        trace = trace.extended(part)
    assert_allclose(np.sinh(trace.shape(ones)) + 1, values.reshape(STEPS, -1, 2).mean(1), atol=1e-5)
    assert_allclose([trace.mean, trace.deviation], [values.mean(0), values.std(0)], atol=1e-5)
    assert (trace.repeats == (np.diff(values, axis=0) == 0).sum(0)).all() and len(trace.sums) <= 2 * STEPS


def test_the_distance_is_that_of_hard_dtw():
    first, second = np.random.default_rng(0).normal(size=(2, 9, STEPS, 3)).astype(np.float32)
    costs = ((first[:, :, None] - second[:, None]) ** 2).sum(3)
    assert_allclose(STEPS * warped(first, second), wetas_dtw.soft_dtw(costs, gamma=0.0), rtol=1e-4)


@pytest.mark.parametrize(
    ("fault", "sentence"),
    [
        ("stuck", r"{0} has not changed for \d+ min"),
        ("empty", r"{0} has had no value for \d+ min"),
        ("absent", r"no row was written for \d+ min$"),
        ("unrelated", r"(temp|power) no longer follows (power|temp)"),
    ],
)
def test_a_reason_names_the_evidence(fault, sentence):
    plant = plants.Plant(0, fault)
    reasons = plant.model.segments(plant.log(1)[0]).reason
    assert len(reasons) and all(re.match(sentence.format(plant.channel), one) for one in reasons), list(reasons)


def test_a_reason_has_the_datas_own_units_and_its_channels_remove_the_segment():
    plant = plants.Plant(0)
    (table, _), (calm, _) = plant.log(1), plant.log(1, faults=0)
    for segment in plant.model.segments(table).itertuples():
        value, low, high = map(
            float, re.fullmatch(rf"{plant.channel} is (\S+), usually (\S+) to (\S+)", segment.reason).groups()
        )
        rows, named = np.s_[segment.start : segment.end - 1], segment.channels.split("|")
        assert_allclose(
            [value, low, high],
            [table.loc[rows, plant.channel].mean(), *calm[plant.channel].agg(["min", "max"])],
            rtol=0.01,
        )
        table.loc[rows, named] = calm.loc[rows, named]
    assert segment.Index == 2 and plant.model.segments(table).empty


def with_kinds(number, count, rows):
    plant = plants.Plant(0, "none")
    table, spans = plant.log(number, count, rows)
    table[plant.names] = np.random.default_rng(number).normal(20, 0.3, (rows, 3))
    kinds = np.resize(list(KINDS), count)
    for (start, stop), kind in zip(spans, kinds, strict=True):
        table.loc[start : stop - 1, KINDS[kind][0]] += KINDS[kind][1]
    times = {"from": table.time[spans[:, 0] - 5].to_numpy(), "to": table.time[spans[:, 1] + 5].to_numpy()}
    return table, pd.DataFrame(times | {"Root cause": kinds, "comment": [f'said "{kind}",\nagain' for kind in kinds]})


def test_later_incidents_get_their_kind_and_precedent_and_a_new_one_is_unlike_any(tmp_path):
    Segmenter(window="1h").fit(*with_kinds(0, 15, 2400)).save(tmp_path)
    model, (table, listed) = Segmenter.load(tmp_path), with_kinds(1, 3, 600)
    table.loc[560:580, "power"] += 30
    found, stream = model.segments(table), model.stream()
    assert list(found.kind) == [*listed["Root cause"], UNLIKE] and found.resembles[3] == UNLIKE
    assert all(
        re.fullmatch(rf'2025-03-0\d \S+: said "{one.kind}", again', one.resembles) for one in found[:3].itertuples()
    )
    assert (found.kind_confidence[:3] > 0.9).all() and model._model.precedents.accuracy == {
        kind: [5, 5] for kind in KINDS
    }
    assert pd.read_csv(io.StringIO(to_csv(found))).kind[0] == "'=leak"
    events = [one for first in range(0, 600, 5) for one in stream.update(table[first : first + 5])] + stream.close()
    assert all(
        [one["kind"] for one in events if one["event"] == name] == list(found.kind) for name in ("open", "close")
    )


def test_a_verdict_corrects_a_kind_and_kinds_can_be_left_out():
    table, listed = with_kinds(0, 15, 2400)
    start = int(table.time.searchsorted(listed["from"][0])) + 5
    verdict = pd.DataFrame({"start": [start], "end": [start + 12], "label": ["anomaly"], "kind": ["'=drip"]})
    precedents = Segmenter(window="1h").fit(table, listed, reviewed=verdict)._model.precedents
    assert {kind: count for kind, (_, count) in precedents.accuracy.items()} == {
        "=drip": 1,
        "=leak": 4,
        "Überhitzung": 5,
        "surge": 5,
    }
    found = Segmenter(window="1h", kind_column="none").fit(table, listed).segments(table)
    assert "kind" not in found and found.resembles.str.contains("said").all()

"""An operator's figures, against a plain walk over the points."""

import dataclasses
import itertools
import statistics

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import f1_score

from wetas_jax.data.series import Series, Standing, Timing, covered
from wetas_jax.data.splits.windows import Windows
from wetas_jax.data.time.timeline import cut_at_gaps
from wetas_jax.evaluation.alerts import NAMES, Truth
from wetas_jax.report import trade_off, wording

WINDOW, WAIT, STEP = 10, 3, 60


def stretches(points):
    """Lists of consecutive numbers."""
    groups = itertools.groupby(enumerate(sorted(points)), lambda pair: pair[1] - pair[0])
    return [[point for _, point in group] for _, group in groups]


def recording(rng, name, rough):
    """A whole series with gaps, labels, standings and marks, and the number of each point's piece."""
    length = int(rng.integers(60, 120))

    def spans(count, longest):
        starts = rng.integers(length, size=rng.integers(count + 1))
        return np.stack([starts, np.minimum(starts + rng.integers(1, longest, len(starts)), length)], axis=1)

    piece = np.arange(length) // rng.integers(15, 150)
    times = pd.to_datetime(STEP * np.arange(length) + 7200 * piece, unit="s")
    listed = spans(5, 16)
    labels = {"incidents": listed} if rough else {"point_labels": covered(listed, length)}
    series = Series(name, np.zeros((length, 1)), times=times, **labels)
    for kind in (Standing.UNKNOWN, Standing.HELD_OUT, Standing.NORMAL, Standing.ANOMALY):
        series = series.with_standing(covered(spans(1, 12), length), kind)
    return series, covered(spans(8, 14), length), piece


def by_hand(recordings, incomplete):
    incidents = false_alarms = judged = normal = normal_marked = 0
    rows, seconds = [], []
    for series, marked, piece in recordings:
        every, is_rough = range(len(series)), series.point_labels is None

        def split(points, piece=piece):
            return [list(part) for one in stretches(points) for _, part in itertools.groupby(one, piece.__getitem__)]

        rejected, accepted, unknown, held_out = (
            set(np.flatnonzero(series.stands(kind)))
            for kind in (Standing.NORMAL, Standing.ANOMALY, Standing.UNKNOWN, Standing.HELD_OUT)
        )
        if is_rough:
            anomalous = accepted | {point for start, stop in series.incidents for point in range(start, stop)}
        else:
            anomalous = set(np.flatnonzero(series.point_labels))
        segments, explained = split(np.flatnonzero(marked)), set()
        for incident in stretches(anomalous):
            reach = set()
            for part in split(incident):
                margin = max(WINDOW - len(part), 0) // 2 if is_rough and not set(part) <= accepted else 0
                reach |= {p for p in every if part[0] - margin <= p <= part[-1] + margin and piece[p] == piece[part[0]]}
            explained |= reach - rejected
            incidents += 1
            if starts := [one[0] for one in segments if set(one) & (reach - rejected)]:
                rows.append(max(0, starts[0] + WAIT - incident[0]))
                late = series.times[starts[0]] - series.times[incident[0]]
                seconds.append(max(0, late.total_seconds() + WAIT * STEP))
        known = set(every) - held_out - (set() if incomplete else unknown)
        false_alarms += sum(set(one) <= known - explained for one in segments)
        judged, normal = judged + len(known), normal + len(known - explained)
        normal_marked += sum(marked[point] for point in known - explained)
    return {
        "incidents": incidents,
        "incidents_caught": len(rows),
        "false_alarms": false_alarms,
        "false_alarms_per_day": false_alarms / (judged * STEP / 86400),
        "false_alarms_per_100_windows": 100 * false_alarms * WINDOW / judged,
        "normal_time_marked": normal_marked / normal,
        "alert_delay_rows": statistics.median(rows) if rows else None,
        "alert_delay_seconds": statistics.median(seconds) if rows else None,
        "days": judged * STEP / 86400,
    }


@pytest.mark.parametrize("rough", [False, True])
def test_the_figures_equal_those_of_a_walk_over_the_points(rough):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        recordings = [recording(rng, name, rough) for name in "ab"[: 1 + seed % 2]]
        pieces = cut_at_gaps([one for one, _, _ in recordings], WINDOW)
        marked = [marks[piece == number] for _, marks, piece in recordings for number in np.unique(piece)]
        windows = Windows(pieces, WINDOW, pad_left=seed % 5 == 0, incomplete=seed % 3 == 0)
        figures = Truth([windows]).figures(marked, WAIT)
        expected = by_hand(recordings, seed % 3 == 0)
        assert tuple(figures) == NAMES and {name: figures[name] for name in expected} == pytest.approx(expected), seed


@pytest.mark.parametrize("seed", range(5))
def test_with_a_label_for_each_point_the_estimated_f1_is_the_true_one(seed):
    truth, marked = (np.random.default_rng(seed).random((2, 60)) < 0.2).repeat(5, axis=1)
    figures = Truth([Windows([Series("a", np.zeros((300, 1)), truth)], WINDOW)], 0.3).figures([marked], WAIT)
    assert figures["estimated_f1"] == pytest.approx(f1_score(truth, marked))
    assert figures["estimated_f1_floor"] == pytest.approx(f1_score(truth, np.ones(300, bool)))


@pytest.mark.parametrize(
    "found", [[[110, 120], [330, 340]], [[100, 140], [300, 340]], [[112, 113]], [[110, 120], [500, 530]]]
)
def test_from_a_list_the_estimate_is_the_f1_of_anomalies_that_fill_the_share_and_lie_best(found):
    series = Series("a", np.zeros((600, 1)), incidents=np.array([[100, 140], [300, 340]]))
    marked = covered(found, 600)
    estimate = Truth([Windows([series], WINDOW)], 0.25).figures([marked], WAIT)["estimated_f1"]
    placements = itertools.product(range(100, 131, 10), range(300, 331, 10))
    assert estimate == pytest.approx(
        max(f1_score(covered(np.add.outer(at, [0, 10]), 600), marked) for at in placements)
    )


def figures_of(*series, marks):
    return Truth([Windows(series, WINDOW)]).figures([covered(np.array(marks), len(one)) for one in series], WAIT)


def test_days_and_delays_are_real_time():
    plain = Series("a", np.zeros((288, 1)), incidents=np.array([[10, 60]]))
    marks, expected = [[50, 55], [200, 210]], {"alert_delay_seconds": 43 * 300, "false_alarms_per_day": 1}
    local = pd.date_range("2024-10-27", periods=288, freq="5min", tz="Europe/Berlin")  # The clock goes back at row 36.
    in_minutes = {"times": pd.Index(5.0 * np.arange(288)), "timing": Timing(unit=60)}
    for changes in ({"times": local}, {"times": local.tz_localize(None)}, in_minutes):
        figures = figures_of(dataclasses.replace(plain, **changes), marks=marks)
        assert {name: figures[name] for name in expected} == pytest.approx(expected)
    text = wording.summary("test", {"test": figures, "unlisted_share": 0.3})
    assert "caught 1 of 1 incident, and raised at most 1 false alarm (1 per day)" in text and "3.6 h (43 rows)" in text

    figures = figures_of(plain, dataclasses.replace(plain, lent=True), marks=marks)
    assert [name for name in NAMES if figures[name] is None] == ["false_alarms_per_day", "alert_delay_seconds", "days"]
    text = wording.summary("valid", {"valid": figures, "unlisted_share": None})
    assert text.endswith("raised 1 false alarm (3.5 per 100 windows). The median delay to the first alert is 43 rows.")


def test_each_sensitivity_can_be_read_in_the_chart():
    values = 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95
    for seed in range(100):
        rng = np.random.default_rng(seed)
        caught, rates = rng.integers(0, 4, 7).cumsum(), (rng.random(7) * (rng.random(7) < 0.6)).cumsum() ** 3
        points = [
            {"sensitivity": value, "incidents": max(caught[-1], 9), "incidents_caught": hits, "false_alarms_per_day": x}
            for value, hits, x in zip(values, caught, rates, strict=True)
        ]
        marks = trade_off.chart(points)["marks"]
        ranges = [[float(word) for word in mark.label.split(" to ")] for mark in marks]
        assert [value for one in ranges for value in values if one[0] <= value <= one[-1]] == list(values)
        for one, other in itertools.combinations(marks, 2):
            across, down = np.abs(np.subtract(one.label_at, other.label_at))
            assert down > 12 or across > 3.4 * len(one.label + other.label), seed

"""The laws that the fast preset obeys, on seeded simulated series."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import plants
import pytest
import simulated
from numpy.testing import assert_allclose, assert_array_equal
from simulated import WINDOW, point_f1

from wetas_jax import Segmenter
from wetas_jax.base.errors import InputError
from wetas_jax.data.series import Dataset, Series, covered, numbered_columns
from wetas_jax.data.source import Dialect
from wetas_jax.data.splits import splitting
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast import norms, seasons
from wetas_jax.methods.fast.references import References
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.predicting.command import Targets, predict_path
from wetas_jax.runs.prediction_input import inputs_for

DAY = 288  # Rows of five minutes.


def trained(parts, how="time"):
    splits = splitting.split(parts, WINDOW, how, splitting.SHARES)
    dataset = Dataset("laws", numbered_columns(3), WINDOW, splits, simulated=True)
    return simulated.train(dataset, simulated.tiny_config("fast"))[0], splits["test"]


def machines(count=4):
    return [simulated.series("baselines", 240 // count, seed, f"log{seed}") for seed in range(count)]


@functools.cache
def fleet(how):
    """Split in time, training knows each series. Split by series, it expects new ones."""
    return trained(machines(4 if how == "time" else 8), how)


def marks(model, series, known_as=None):
    return model.predict(inputs_for(model, [series], known_as)).marked[0]


def with_fault(name, seed, start, stop, windows):
    """A series with the units of machine `seed`. Its only anomaly is the usual fault, from row `start` to `stop`."""
    quiet = simulated.series("none", windows, seed + 100)
    quiet.values[start:stop, 2] += 4
    usual = simulated.series("pulses", 60, seed).values
    machine = simulated.series("baselines", 60, seed).values
    gain = machine.std(0) / usual.std(0)
    return Series(name, (quiet.values - usual.mean(0)) * gain + machine.mean(0))


@pytest.mark.parametrize(("gain", "shift"), [(1e4, 0), (1e-4, 0), (1, 1e4)])
def test_one_series_in_other_units_neither_silences_nor_floods_the_others(gain, shift):
    odd, *others = machines()
    model, test = trained([dataclasses.replace(odd, values=odd.values * np.float32(gain) + np.float32(shift)), *others])
    assert min(point_f1(model, [one]) for one in test) > 0.85


@pytest.mark.parametrize("how", ["time", "series"])
@pytest.mark.parametrize("seed", range(4))
def test_a_strong_fault_is_found_whole_however_long_it_lasts(how, seed):
    rng = np.random.default_rng(seed)
    start = rng.integers(3 * WINDOW, 9 * WINDOW)
    stop = start + int(WINDOW * 3.5 ** (seed + 1))
    series = with_fault(f"log{seed}" if how == "time" else "new", seed, start, stop, stop // WINDOW + 8)
    found = marks(fleet(how)[0], series)
    assert found[start + 3 : stop - 3].all() and found.sum() < stop - start + WINDOW // 4


@pytest.mark.parametrize("seed", range(4))
def test_a_sudden_shift_never_becomes_the_baseline_of_a_series_that_wanders(seed):
    """The shift is two of the series' deviations, and far more than it ever changes by within five windows."""
    rng, time = np.random.default_rng(seed), np.arange(600 * WINDOW)
    values = np.sin(time / (40 * WINDOW))[:, None] + rng.normal(0, 0.05, (len(time), 1))
    past = Windows([Series("a", values[: 400 * WINDOW].astype(np.float32), np.zeros(400 * WINDOW, bool))], WINDOW)
    norm = References.fit(past, past, "series").known["a"]
    start, stop = rng.integers(10, 30), rng.integers(60, 90)
    new = rng.normal(norm.centre, 0.05, (100 * WINDOW, 1)).astype(np.float32)
    new[start * WINDOW : stop * WINDOW] += rng.choice([-2, 2]) * norm.scale
    windows = Windows([Series("a", new)], WINDOW)
    baselines = norms.Follower(norm, Grid(WINDOW), dated=False).advance(windows, np.arange(100), windows.start)
    assert np.abs(baselines.levels[:, 0]).max() < 0.1 * norm.scale[0]


@pytest.mark.parametrize("seed", range(4))
def test_an_excerpt_that_is_mostly_fault_needs_its_name_or_gets_a_warning(seed, caplog):
    model, named = fleet("time")[0], with_fault(f"log{seed}", seed, 0, 7 * WINDOW, 9)
    expected, renamed = marks(model, named), dataclasses.replace(named, name="export")
    assert expected[: 7 * WINDOW - 3].all() and expected[7 * WINDOW + 9 :].mean() < 0.05 and not caplog.text
    assert_array_equal(marks(model, renamed, known_as=f"log{seed}"), expected)
    assert not caplog.text
    found = marks(model, renamed)
    assert f"--series='log{seed}'" in caplog.text
    assert ("its own first 200 rows" in caplog.text) != np.array_equal(found, expected)


def test_a_series_is_recognised_by_its_opening_and_a_stranger_is_not(caplog):
    model, test = fleet("time")
    for one in test:
        assert_array_equal(marks(model, dataclasses.replace(one, name="export")), marks(model, one))
        assert f"the norm of {one.name!r}" in caplog.text
    assert "its own first" not in caplog.text
    marks(model, simulated.series("baselines", 9, seed=9, name="stranger"))
    assert "its own first 200 rows" in caplog.text
    with pytest.raises(InputError, match="knows the series 'log2'"):
        marks(model, test[0], known_as="log22")


@pytest.mark.parametrize("case", ["known", "unknown", "seasonal"])
@pytest.mark.parametrize("seed", range(3))
def test_a_point_depends_on_at_most_three_windows_after_it(case, seed):
    model, test = weekly(dated=True) if case == "seasonal" else fleet("time" if case == "known" else "series")
    model = dataclasses.replace(model, decision=model.decision | {"trim_start": -25, "trim_end": 25 * (seed == 0)})
    whole, rng = test[seed % len(test)], np.random.default_rng(seed)
    expected = model.predict(model.inputs([whole]))
    for length in rng.integers(4 * WINDOW, len(whole), 3).tolist():
        changed = whole.values.copy()
        changed[length:] = rng.normal(0, 100, changed[length:].shape)
        for other in (whole.cut(0, length), dataclasses.replace(whole, values=changed)):
            found, settled = model.predict(model.inputs([other])), slice(length - 3 * WINDOW)
            assert_array_equal(found.marked[0][settled], expected.marked[0][settled])
            assert_allclose(found.logits[0][settled], expected.logits[0][settled], atol=1e-5)


def traffic(days, seed, *, first_row=0, dated=True, missing=()):
    """A peak at noon on working days. On the `missing` days it fails to come, which is the anomaly."""
    rng, row = np.random.default_rng(seed), first_row + np.arange(days * DAY)
    peak = np.clip(5 - np.abs(row % DAY - DAY / 2) / 6, 0, 4) * (row // DAY % 7 < 5)
    absent = np.isin(row // DAY, missing)
    values = rng.normal(0, 0.15, (len(row), 3)) + np.outer(peak * ~absent, [1, 0.5, 0])
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(5 * row, "min") if dated else None
    return Series("site", values.astype(np.float32), absent & (peak > 0.5), times=times)


@functools.cache
def weekly(*, dated):
    return trained([traffic(84, 0, dated=dated, missing=[1, 10, 16, 21, 25, 30, 36, 45, 49, 53, 58, 64, 73, 81])])


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_weekends_are_normal_and_a_missing_peak_is_not(dated, seed):
    """Without dates, the phase comes from the data, which takes a weekend to show."""
    model, rng = weekly(dated=dated)[0], np.random.default_rng(seed)
    missing = [140 + 7 * (not dated) + rng.integers(1, 5), 154 + rng.integers(5)]
    new = traffic(21, seed + 1, first_row=140 * DAY + rng.integers(DAY), dated=dated, missing=missing)
    assert model.scaler.known["site"].season.period == 7 * DAY and point_f1(model, [new]) > 0.85


@pytest.mark.parametrize("seed", range(8))
def test_the_period_is_found_despite_missing_windows_and_none_in_noise(seed):
    rng = np.random.default_rng(seed)
    period = int(rng.integers(40, 900))
    course = np.convolve(np.tile(rng.normal(size=period), 12_000 // period + 1), np.hanning(15), "same")[:12_000]
    noise, kept = rng.normal(size=(12_000, 2)), np.flatnonzero(rng.random(120) < 0.8)
    found = [seasons.find_period(Windows([Series("a", x)], WINDOW), kept) for x in (course[:, None] + noise, noise)]
    assert found == [period, 1]


def test_the_python_interface_names_the_norm_too(caplog):
    segmenter = Segmenter()
    segmenter._model, test = fleet("time")
    assert len(segmenter.segments(test[1].values, name="log1")) and not caplog.text
    segmenter.segments(test[1].values)
    assert "the norm of 'log1'" in caplog.text


def test_predict_takes_the_series_name_and_repeats_the_doubt(tmp_path, caplog):
    model = dataclasses.replace(fleet("time")[0], doubt="it could be luck.")
    model.save(tmp_path / "run")
    excerpt = with_fault("export", 2, 0, 7 * WINDOW, 9)
    pd.DataFrame(excerpt.values, columns=model.columns).to_csv(tmp_path / "export.csv", index=False)
    targets = Targets(tmp_path / "segments.csv", None, None)
    predict_path(tmp_path / "run", tmp_path / "export.csv", Dialect(), targets, None, "auto", "log2")
    found = pd.read_csv(tmp_path / "segments.csv")
    assert found.series.tolist() == ["export"] and "Training saw no series" not in caplog.text
    assert_allclose(found[["start", "end"]], [[0, 7 * WINDOW]], atol=3)
    assert "Do not rely on this model: it could be luck." in caplog.text


@pytest.mark.parametrize("fault", ["stuck", "empty", "absent", "trip", "unrelated"])
@pytest.mark.parametrize("seed", plants.SEEDS)
def test_a_fault_that_leaves_every_value_in_its_range_is_found(fault, seed):
    plant = plants.Plant(seed, fault)
    for number in (1, 2):
        plants.require_faults(plant.model, *plant.log(number))


@pytest.mark.parametrize("seed", plants.SEEDS)
def test_a_sensor_that_was_fitted_later_teaches_nothing_from_its_empty_past(seed):
    plant = plants.Plant(seed)
    frame, spans = plant.history()
    frame.loc[: plant.rng.integers(900, 1400), plant.channel] = np.nan
    plants.require_faults(plants.fitted(frame, spans), *plant.log(1))


@pytest.mark.parametrize("seed", plants.SEEDS)
def test_a_huge_unlisted_burst_does_not_blunt_the_norms(seed):
    plant = plants.Plant(seed)
    frame, spans = plant.history()
    first = spans[plant.rng.integers(len(spans) - 1), 1] + 65
    frame.loc[first : first + 20, plant.channel] += plant.size * 10 ** plant.rng.uniform(1.7, 4)
    assert plants.require_faults(plants.fitted(frame, spans), *plant.log(1)) > 0.9


@pytest.mark.parametrize("change", ["steps", "growth"])
@pytest.mark.parametrize("seed", plants.SEEDS)
def test_a_level_that_the_labels_call_normal_raises_at_most_one_short_alarm_and_hides_no_fault(change, seed):
    plant = plants.Plant(seed)
    (frame, spans), size = plant.history(), plant.size * plant.rng.choice([-1, 1]) * plant.rng.uniform(1, 2)
    rows = np.arange(len(frame))
    frame[plant.channel] += size * (rows / 600 if change == "growth" else np.array([0, 1, -0.5, 0.5, 0])[rows // 480])
    model = plants.fitted(frame, spans)
    for number in (1, 2):
        new, faults = plant.log(number)
        rows, at = np.arange(len(new)), 0 if change == "growth" else faults[0, 1] + plant.rng.integers(25, 45)
        new[plant.channel] += size * (rows / 600 + 8 * number if change == "growth" else number * (rows >= at))
        plants.require_faults(model, new, faults, allowed=np.s_[max(at - 5, 0) : at + 2 * plants.WINDOW])


@pytest.mark.parametrize("seed", plants.SEEDS)
def test_a_course_that_repeats_is_no_lasting_level_and_hides_no_long_fault(seed):
    plant = plants.Plant(seed)
    (frame, spans), (new, _) = plant.history(), plant.log(1, faults=0, rows=1440)
    for one in (frame, new):
        one[plant.channel] += plant.size * np.sin(2 * np.pi * np.arange(len(one)) / 480) / 2
    new.loc[500:1099, plant.channel] += 2 * plant.size
    plants.require_faults(plants.fitted(frame, spans), new, np.array([[500, 1100]]), allowed=np.s_[480:1120])


@pytest.mark.parametrize("seed", plants.SEEDS)
def test_a_step_that_no_listed_fault_resembles_hides_no_later_fault(seed):
    plant = plants.Plant(seed)
    new, faults = plant.log(1)
    at = faults[0, 1] + 30
    new.loc[at:, plant.channel] -= plant.size * plant.rng.uniform(1, 3)
    plants.require_faults(plant.model, new, faults, allowed=np.s_[at - 5 : at + 2 * plants.WINDOW])


@pytest.mark.parametrize("seed", plants.SEEDS)
@pytest.mark.parametrize("rows", [1, 2, 3])
def test_a_fault_of_a_hundred_times_the_noise_is_found_however_brief(rows, seed):
    plant, rng = plants.Plant(seed), np.random.default_rng([seed, rows])
    new, _ = plant.log(rows, faults=0)
    starts = np.array([100, 300, 500]) + rng.integers(-60, 60, 3)
    for start, times in zip(starts, [1, 10, 1000], strict=True):
        new.loc[start : start + rows - 1, plant.channel] += 100 * plant.noise * times
    assert plants.require_faults(plant.model, new, np.column_stack([starts, starts + rows])) > 0.6
    assert plant.model.predict(new[starts[0] : starts[0] + 1]).tolist() == [1]


@pytest.mark.parametrize("seed", plants.SEEDS)
def test_a_monthly_job_is_normal_and_the_same_load_on_another_day_is_not(seed):
    rng = np.random.default_rng(seed)
    day = rng.choice([1, 15, 28])

    def log(start, days, count):
        times = pd.date_range(start, periods=24 * days, freq="h")
        free = [one for one in range(4, days - 4, 7) if day not in times[24 * (one - 3) : 24 * (one + 4)].day]
        spans = 24 * (np.sort(rng.choice(free, count, replace=False))[:, None] + [0, 1])
        load = 60 * ((times.day == day) | covered(spans, len(times))) + rng.normal(100, 3, len(times))
        return pd.DataFrame({"time": times, "idle": rng.normal(5, 1, len(times)), "jobs": load}), spans

    plants.require_faults(plants.fitted(*log("2023-01-01", 547, 20), window="4d"), *log("2024-07-01", 123, 3))

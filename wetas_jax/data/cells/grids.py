"""Finds a common grid for sensors that each report at their own times. All times here are in seconds."""

from collections.abc import Iterable, Sequence

import numpy as np

from wetas_jax.data.cells.durations import resample_step
from wetas_jax.data.source import Dialect

# Sensors need a grid only if their distinct times outnumber the reports of the busiest sensor by this factor.
_SURPLUS = 1.1
_FEWEST_REPORTS = 10  # The busiest sensor needs this many reports for its interval to be estimated.
# The steps that a grid prefers, from a microsecond to a day.
_ROUND_STEPS = np.array(
    [
        *(factor * 10.0**power for power in range(-6, 0) for factor in (1, 2, 5)),
        *(factor * unit for unit in (1, 60) for factor in (1, 2, 5, 10, 15, 20, 30)),
        *(3600 * factor for factor in (1, 2, 3, 4, 6, 12, 24)),
    ]
)
# A report's phase is its position within a step. A sensor has a steady phase if the mean of its phases, taken as unit
# vectors, is at least this long.
_STEADY_PHASE = 0.3
_EARLY = 0.05  # A sensor that reports within this share of a step before a point of the grid belongs to that point.


def chosen_step(series: Iterable[Sequence[np.ndarray]], dialect: Dialect) -> float | None:
    """Returns the step of the grid, or None if no grid is needed.

    Each item of `series` holds one array of report times for each sensor.
    """
    if dialect.sensor_grid == "none" or not (steps := list(filter(None, map(_own_step, series)))):
        return None
    return resample_step(dialect.resample) or min(steps)


def _own_step(reports: Sequence[np.ndarray]) -> float | None:
    """Returns the usual interval of the busiest sensor as a round number, or None if the sensors share their times."""
    sensors = sorted((np.unique(one[np.isfinite(one)]) for one in reports), key=len)
    if len(sensors) < 2 or len(sensors[-1]) < _FEWEST_REPORTS:
        return None
    own = min((np.diff(one) for one in sensors if 2 * len(one) >= len(sensors[-1])), key=np.median)
    joint = np.diff(np.unique(np.concatenate(sensors)))
    if len(joint) <= _SURPLUS * len(sensors[-1]):
        return None
    # Sensors that skip unchanged values may still share a clock, and then need no grid. That shows in a busy sensor
    # whose shortest step is the clock's tick.
    tick = np.quantile(joint, 0.05)
    if np.quantile(own, 0.01) <= 1.3 * tick and np.median(joint) <= 3 * tick:
        return None
    usual = float(np.median(own))
    nearest = float(_ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / usual)).argmin()])
    punctual = np.median(np.abs(own / usual - 1)) < 0.02
    return float(f"{usual:.3g}") if abs(nearest / usual - 1) > (0.03 if punctual else 1 / 2) else nearest


def shifts(moments: np.ndarray, step: float) -> np.ndarray:
    """Returns the seconds to add to each report of one sensor to move it to the grid, at the start of its step.

    A sensor with a steady phase is rounded around that phase. If it reports on the minute, give or take a second,
    rounding down would fill some minutes twice and leave others empty.
    """
    places = moments / step
    mean = np.exp(2j * np.pi * (places[np.isfinite(places)] % 1)).sum() / max(len(places), 1)
    if abs(mean) < _STEADY_PHASE:
        return np.floor(places) * step - moments
    phase = (np.angle(mean) / (2 * np.pi) + _EARLY) % 1 - _EARLY
    return np.round(places - phase) * step - moments

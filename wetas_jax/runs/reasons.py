"""Says in one sentence, in the data's own units, why a segment was marked."""

import math
from collections.abc import Sequence

import numpy as np

from wetas_jax.data.columns import states
from wetas_jax.explaining.traces import Trace
from wetas_jax.methods.fast.evidence.clues import Absent, Calendar, Clue, Missing, Relation
from wetas_jax.methods.fast.references import References
from wetas_jax.report import wording
from wetas_jax.training.model import Model

_MOST = 3  # A reason describes at most this many channels, and counts the others.
_STUCK = 0.6  # A channel is stuck if this share of its points repeat the one before.
_SHIFTED = 0.5  # A mean is worth telling if it lies this many deviations from the usual one.
_RESTLESS = 1.5  # A deviation is unusual if it is this many times the usual one.


def reason(model: Model, trace: Trace, channels: Sequence[int], totals: np.ndarray) -> str:
    """`channels` are those that the segment names, and `totals` its `attribution.contributions`."""
    clues = model.scaler.evidence.clues if isinstance(model.scaler, References) else ()
    blocks, phrases = model.scaler.blocks(totals[None])[0], dict[str, None]()
    others = len(channels)
    for channel in channels[:_MOST]:
        clue = clues[int(blocks[1:, channel].argmax())] if clues and blocks[1:, channel].max() > 0 else None
        if isinstance(clue, Absent) and trace.repeats.min() >= _STUCK * (trace.length - 1):
            return f"no row was written for {_span(model, trace.length)}"
        if phrase := _phrase(model, trace, channel, clue, is_first=not phrases):
            phrases[phrase] = None
            others -= 1
    return "; ".join(phrases) + f"; and {wording.counted(others, 'more channel')}" * (others > 0)


def _phrase(model: Model, trace: Trace, channel: int, clue: Clue | None, *, is_first: bool) -> str:
    """Returns the plainest true statement of how one channel differs from the usual.

    If it has nothing definite to say, the statement is empty unless the channel `is_first` in the reason.
    """
    name, usual, reading = model.columns[channel], trace.usual, model.reading
    low, high, mean = float(usual.low[channel]), float(usual.high[channel]), float(trace.mean[channel])
    if name in states.names(reading.states):
        column = max((one for one in reading.states if name.startswith(f"{one}=")), key=len)
        return f"{column} is {'not ' * (mean < 0.5)}{name[len(column) + 1 :]}"
    subject, unit = "the rise of " * (name in reading.counters) + name, f" {reading.units.get(name, '')}".rstrip()
    step, offset = (high - low) or float(usual.scale[channel]), reading.offsets.get(name, 0)

    def _against(value: float, low: float, high: float) -> str:
        gap = max(low - value, value - high)  # The digits must show that the value lies outside the range.
        here, first, last = (
            _number(one + offset, min(step, 10 * gap) if gap > 0 else step) for one in (value, low, high)
        )
        return f"{here}{unit}, usually {first}" + f" to {last}" * (first != last)

    is_stuck = trace.length > 2 and trace.repeats[channel] >= _STUCK * (trace.length - 1)
    if isinstance(clue, Missing) and (is_stuck or trace.length <= 2):
        return f"{name} has had no value for {_span(model, trace.length)}"
    if not low <= mean <= high:
        return f"{subject} is {_against(mean, low, high)}"
    if is_stuck and (clue or trace.lowest[channel] == trace.highest[channel]):
        return f"{subject} has not changed for {_span(model, int(trace.repeats[channel]) + 1)}"
    if isinstance(clue, Relation):
        ties = np.abs(clue.weights[:, channel]) * (np.arange(len(model.columns)) != channel)
        return f"{subject} no longer follows {model.columns[int(ties.argmax())]}"
    if isinstance(clue, Calendar):
        return f"{subject} is {_number(mean + offset, step)}{unit}, which is unusual for this day and time"
    extreme = float(max(trace.lowest[channel], trace.highest[channel], key=lambda one: max(low - one, one - high)))
    if not low - step / 10 <= extreme <= high + step / 10:
        return f"{subject} reaches {_against(extreme, low, high)}"
    if (
        usual.timely is not None
        and not usual.timely[1, channel] <= usual.timely[0, channel] <= usual.timely[2, channel]
    ):
        return f"{subject} is {_against(*usual.timely[:, channel].tolist())} at this time"
    if (deviation := float(trace.deviation[channel])) > _RESTLESS * (scale := float(usual.scale[channel])):
        return f"{subject} varies by {_number(deviation, scale)}{unit}, usually by {_number(scale, scale)}"
    if abs(mean - (centre := float(usual.centre[channel]))) > _SHIFTED * scale:
        here, there = (_number(one + offset, min(step, 10 * abs(mean - centre))) for one in (mean, centre))
        return f"{subject} averages {here}{unit}, usually {there}"
    ends = " to ".join(_number(one + offset, step) for one in (low, high))
    return f"{subject} takes an unusual course within its usual {ends}{unit}" * is_first


def _number(value: float, step: float) -> str:
    """Writes a value with the decimals that show a tenth of `step`."""
    decimals = 1 - math.floor(math.log10(step)) if 0 < step < math.inf else 0
    return (
        f"{value:.3g}"
        if abs(value) >= 1e15 or decimals > 12
        else f"{round(value, decimals := max(decimals, 0)) + 0:.{decimals}f}"
    )


def _span(model: Model, points: int) -> str:
    reading = model.reading
    if reading.interval and reading.dated:
        return wording.duration(points * reading.interval)
    return wording.counted(points, "row")

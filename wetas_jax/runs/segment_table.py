"""Turns a prediction into a table of segments or of point scores, and writes those as text."""

import io
import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from scipy.special import expit

from wetas_jax.data.series import Series, runs
from wetas_jax.explaining.precedents import UNLIKE, Match
from wetas_jax.explaining.traces import Trace
from wetas_jax.report.queue import Part
from wetas_jax.runs import attribution
from wetas_jax.runs.reasons import reason
from wetas_jax.training.learner import Inputs
from wetas_jax.training.model import Model, Prediction

# A segment is ongoing if it reaches into this many points at the end of its series. One would not do, since the paper's
# DTW never marks the very last point.
LAST_POINTS = 2
_LINES_AT_ONCE = 1 << 18
_TIMES = ["start_time", "end_time"]


class Found(NamedTuple):
    """One segment, with all that its line in the table needs."""

    series: str
    start: int
    end: int
    peak: float  # The highest logit.
    start_time: Any
    end_time: Any
    contributions: np.ndarray
    ongoing: bool
    trace: Trace | None  # It is None for a segment that a watcher of an earlier release had begun.


class PointScores(NamedTuple):
    """The scores and marks of some consecutive points of one series."""

    series: str
    rows: np.ndarray  # Each point's first row in the input.
    times: pd.Index | None
    logits: np.ndarray
    marks: np.ndarray


def segment_table(model: Model, inputs: Inputs, prediction: Prediction) -> pd.DataFrame:
    """Returns the segments of a prediction, in the columns of segments.csv.

    `end` is exclusive, and `end_time` is the time of the last row inside. `score` is the highest point score.
    """
    return table_of(model, found_in(model, inputs, prediction), timed=has_times(inputs.windows.series))


def part_of(model: Model, inputs: Inputs, prediction: Prediction, split: str | None = None) -> Part:
    """Returns the table of segments, with all else that a report shows of them."""
    found, series = found_in(model, inputs, prediction), inputs.windows.series
    matches = _matches(model, found, are_own=split is not None)
    usual = [inputs.usual(owner, len(one) // 2, one.values[len(one) // 2 :][:1]) for owner, one in enumerate(series)]
    table = table_of(model, found, timed=has_times(series), matches=matches)
    return Part(split, prediction, table, [one.trace for one in found if one.trace], matches, usual)


def found_in(model: Model, inputs: Inputs, prediction: Prediction) -> list[Found]:
    found, series = [], inputs.windows.series
    drivers, last_pieces = attribution.contributions(model, inputs, prediction), {one.name: one for one in series}
    for owner, (one, logits, marked) in enumerate(zip(series, prediction.logits, prediction.marked, strict=True)):
        for (start, stop), total in zip(runs(marked).tolist(), drivers[owner], strict=True):
            (first, end), values = one.input_rows(start, stop), one.values[start:stop]
            segment = Found(
                series=one.name,
                start=first,
                end=end,
                peak=logits[start:stop].max(),
                start_time=None if one.times is None else one.times[start],
                end_time=None if one.times is None else one.times[stop - 1],
                contributions=total,
                ongoing=one is last_pieces[one.name] and stop > len(one) - LAST_POINTS,
                trace=Trace.of(inputs.usual(owner, start, values), values),
            )
            found.append(segment)
    return found


def table_of(model: Model, found: Sequence[Found], *, timed: bool, matches: Sequence[Match] = ()) -> pd.DataFrame:
    table = pd.DataFrame([one[:6] for one in found], columns=["series", "start", "end", "score", *_TIMES])
    table = table.astype({"start": np.int64, "end": np.int64, "score": np.float64})
    types = {"ongoing": bool, "score": np.float64, "confidence": np.float64, "kind_confidence": np.float64}
    for name, cells in described(model, found, matches).items():
        table[name] = pd.Series(cells, dtype=types.get(name, table["series"].dtype))
    return table if timed else table.drop(columns=_TIMES)


def described(model: Model, found: Sequence[Found], matches: Sequence[Match] = ()) -> dict[str, list]:
    """Returns the columns that follow a segment's place, in tables and in events alike."""
    totals = np.array([one.contributions for one in found]).reshape(len(found), model.scaler.width)
    named = attribution.named(model, totals)
    rated = model.learner.rate(np.array([one.peak for one in found], float), model.decision)
    columns: dict[str, list] = {"channels": ["|".join(model.columns[index] for index in one) for one in named]}
    columns |= {name: cells.tolist() for name, cells in rated.items()} | {"ongoing": [one.ongoing for one in found]}
    columns["reason"] = [
        reason(model, one.trace, channels, one.contributions) if one.trace else ""
        for one, channels in zip(found, named, strict=True)
    ]
    if precedents := model.precedents:
        matches = matches or _matches(model, found, are_own=False)
        if precedents.accuracy:
            columns |= {"kind": [one.kind for one in matches], "kind_confidence": [one.confidence for one in matches]}
        columns["resembles"] = [
            precedents.cases[one.precedent].title if one.precedent >= 0 else UNLIKE for one in matches
        ]
    return columns


def _matches(model: Model, found: Sequence[Found], *, are_own: bool) -> list[Match]:
    """`are_own` says that the segments lie in the data that the model was trained on."""
    if not model.precedents:
        return []
    matches = iter(
        model.precedents.matches([one.trace for one in found if one.trace], [one[:3] for one in found] * are_own)
    )
    return [next(matches) if one.trace else Match(-1, "", 0) for one in found]


def to_csv(table: pd.DataFrame, *, header: bool = True) -> str:
    texts = {
        name: table[name].map(_inert) for name in ("series", "channels", "reason", "kind", "resembles") if name in table
    }
    times = {name: table[name].map(_time) for name in _TIMES if name in table}
    ongoing = table["ongoing"].map({True: "true", False: "false"})
    return table.assign(**texts, **times, ongoing=ongoing).to_csv(index=False, header=header, lineterminator="\n")


def to_json_lines(table: pd.DataFrame) -> str:
    """Returns a line of JSON for each segment. As in a stream's events, a date is text and other times are numbers."""
    lines = table.to_dict("records")
    for line, name in itertools.product(lines, [name for name in _TIMES if name in table]):
        time = line[name]
        line[name] = None if pd.isna(time) else _time(time) if isinstance(time, pd.Timestamp) else round(float(time), 6)
    return "".join(json.dumps(line) + "\n" for line in lines)


def point_scores(prediction: Prediction) -> Iterator[PointScores]:
    for series, logits, marked in zip(prediction.windows.series, prediction.logits, prediction.marked, strict=True):
        for first in range(0, len(series), _LINES_AT_ONCE):
            one, span = series.cut(first, first + _LINES_AT_ONCE), slice(first, first + _LINES_AT_ONCE)
            yield PointScores(one.name, one.row_spans()[0], one.times, logits[span], marked[span])


def scores_header(*, timed: bool) -> bytes:
    return f"series,row,{'time,' * timed}score,anomalous\n".encode()


def scores_csv(points: PointScores, *, timed: bool) -> bytes:
    """Returns a line of CSV for each point."""
    name, count = _inert(points.series).encode(errors="backslashreplace").decode(), len(points.rows)
    columns = {"series": pa.repeat(name, count), "row": points.rows}
    if timed:
        columns["time"] = pa.nulls(count) if points.times is None else _times(points.times)
    columns |= {"score": expit(points.logits.astype(np.float64)).round(6), "anomalous": points.marks.astype(np.int8)}
    pyarrow.csv.write_csv(pa.table(columns), lines := io.BytesIO(), pyarrow.csv.WriteOptions(include_header=False))
    return lines.getvalue()


def _times(times: pd.Index) -> pa.Array:
    """Converts times for Arrow. Whole seconds get that unit, since Arrow writes as many decimals as the unit has."""
    whole = isinstance(times, pd.DatetimeIndex) and not times.microsecond.any()
    return pa.array(times.as_unit("s") if isinstance(times, pd.DatetimeIndex) and whole else times)


def has_times(series: Sequence[Series]) -> bool:
    return any(one.times is not None for one in series)


def _inert(text: str) -> str:
    """Puts an apostrophe before text that begins like a formula, which a spreadsheet would otherwise run."""
    text = text.replace("\r", " ")
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _time(time: Any) -> str:
    if pd.isna(time):
        return ""
    return time.isoformat(sep=" ") if isinstance(time, pd.Timestamp) else np.format_float_positional(time, 6, trim="-")

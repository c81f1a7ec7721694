"""A prediction as tables: of segments, and of point scores."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from scipy.special import expit

from wetas_jax.base.output import replacing
from wetas_jax.data.series import Series, runs
from wetas_jax.runs import attribution
from wetas_jax.training.learner import Inputs
from wetas_jax.training.model import Model, Prediction

_LINES_AT_ONCE = 1 << 18


def segment_table(model: Model, inputs: Inputs, prediction: Prediction) -> pd.DataFrame:
    """`end` is exclusive, and `end_time` is the time of the last row inside. `score` is the highest point score."""
    rows, series = [], inputs.instances.series
    drivers = attribution.contributions(model, inputs, prediction)
    for one, logits, marked, contributions in zip(series, prediction.logits, prediction.marked, drivers, strict=True):
        for (start, stop), contribution in zip(runs(marked).tolist(), contributions, strict=True):
            times = (None, None) if one.times is None else (one.times[start], one.times[stop - 1])
            channels = "|".join(model.columns[index] for index in attribution.strongest(contribution))
            rows.append((one.name, *one.input_rows(start, stop), logits[start:stop].max(), *times, channels))
    table = pd.DataFrame(rows, columns=["series", "start", "end", "score", "start_time", "end_time", "channels"])
    table = table.astype({"start": np.int64, "end": np.int64, "score": np.float64})
    table = table.assign(**model.learner.rate(table["score"].to_numpy(), model.decision))
    return table if _has_times(series) else table.drop(columns=["start_time", "end_time"])


def to_csv(table: pd.DataFrame) -> str:
    texts = {name: table[name].map(_inert) for name in ("series", "channels")}
    times = {name: table[name].map(_time) for name in ("start_time", "end_time") if name in table}
    return table.assign(**texts, **times).to_csv(index=False, lineterminator="\n")


def write_scores(path: Path, prediction: Prediction) -> None:
    """One line for each point, with the first of its rows in the input."""
    timed = _has_times(prediction.instances.series)
    options = pyarrow.csv.WriteOptions(include_header=False)
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(f"series,row,{'time,' * timed}score,anomalous\n".encode())
        for series, logits, marked in zip(
            prediction.instances.series, prediction.logits, prediction.marked, strict=True
        ):
            name = _inert(series.name).encode(errors="backslashreplace").decode()
            for first in range(0, len(series), _LINES_AT_ONCE):
                one, span = series.cut(first, first + _LINES_AT_ONCE), slice(first, first + _LINES_AT_ONCE)
                columns = {"series": pa.repeat(name, len(one)), "row": one.row_spans()[0]}
                if timed:
                    columns["time"] = pa.nulls(len(one)) if one.times is None else _times(one.times)
                columns |= {
                    "score": expit(logits[span].astype(np.float64)).round(6),
                    "anomalous": marked[span].astype(np.int8),
                }
                pyarrow.csv.write_csv(pa.table(columns), file, options)


def _times(times: pd.Index) -> pa.Array:
    """Arrow writes as many digits of a second as the type has."""
    whole = isinstance(times, pd.DatetimeIndex) and not times.microsecond.any()
    return pa.array(times.as_unit("s") if isinstance(times, pd.DatetimeIndex) and whole else times)


def _has_times(series: Sequence[Series]) -> bool:
    return any(one.times is not None for one in series)


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    text = text.replace("\r", " ")
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _time(time: Any) -> str:
    if pd.isna(time):
        return ""
    return time.isoformat(sep=" ") if isinstance(time, pd.Timestamp) else np.format_float_positional(time, 6, trim="-")

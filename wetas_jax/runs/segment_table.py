"""A prediction as a table of segments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from wetas_jax.data.series import Series, runs
from wetas_jax.runs import attribution
from wetas_jax.training.learner import Inputs
from wetas_jax.training.model import Model, Prediction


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

"""Orders the segments for review, starting with the one whose verdict would teach the model most."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.data.series import REVIEWED, Series, Standing, runs
from wetas_jax.explaining.precedents import Match
from wetas_jax.explaining.traces import Trace, Usual
from wetas_jax.training.model import Prediction

# A segment's worth estimates how much a verdict on it would teach. One that the model is sure of has this worth, since
# a verdict still teaches its ends. The model's uncertainty adds up to 1.
_SURE = 0.5
_KNOWN = 0.5  # The worth is multiplied by this where the labels already call the segment normal.
_MISSED = 1.0  # The worth of a proposal within a listed incident in which the model found nothing.
_SIZES = 0.5, 3  # A long segment decides many points, so the worth is multiplied by a factor within these limits.
# For variety, the worth is divided by 1 plus this much for each earlier segment of the same series, or earlier miss.
_REPEAT = 0.25


class Part(NamedTuple):
    """One split of a run, or all the input of `predict`."""

    split: str | None
    prediction: Prediction
    table: pd.DataFrame  # Its segments, as in segments.csv.
    traces: Sequence[Trace]  # That of each segment.
    matches: Sequence[Match]  # That of each segment, if the model has precedents.
    usual: Sequence[Usual]  # What is normal in the middle of each series.


def queue(parts: Sequence[Part]) -> pd.DataFrame:
    """Returns the predicted segments, and a proposal for each listed incident that holds none, by falling worth.

    Their `start` and `stop` count points, not rows of the input.
    """
    table = pd.concat([_predicted(part).assign(part=index) for index, part in enumerate(parts)], ignore_index=True)
    if "worth" in parts[0].table:  # A scan has ranked its segments already.
        return table.sort_values("worth", ascending=False, kind="stable").reset_index(drop=True)
    usual = float((table.stop - table.start).median()) if len(table) else parts[0].prediction.windows.window / 4
    missed = [_missed(part.prediction, usual).assign(part=index) for index, part in enumerate(parts)]
    table = pd.concat([table, *filter(len, missed)], ignore_index=True)
    series = [part.prediction.windows.series for part in parts]
    owners = [series[part][owner] for part, owner in zip(table.part, table.owner, strict=True)]
    table["worth"] *= np.sqrt((table.stop - table.start) / usual).clip(*_SIZES) * ~table.reviewed
    table["group"] = np.where(table.missed, "", [one.recording for one in owners])
    table = table[np.array([not one.lent for one in owners], bool)].sort_values("worth", ascending=False, kind="stable")
    table["worth"] /= 1 + _REPEAT * table.groupby("group").cumcount()
    return table.sort_values("worth", ascending=False, kind="stable").drop(columns="group").reset_index(drop=True)


def bounds(prediction: Prediction) -> pd.DataFrame:
    """Returns each segment's series and bounds, and whether it touches an anomalous window or a reviewed span."""
    windows, listed = prediction.windows, prediction.windows.labels_of_points()
    rows = [
        (owner, start, stop, listed[owner][start:stop].any(), _reviewed(series, start, stop))
        for owner, series in enumerate(windows.series)
        for start, stop in runs(prediction.marked[owner]).tolist()
    ]
    types = {"owner": np.int64, "start": np.int64, "stop": np.int64, "listed": bool, "reviewed": bool}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def _predicted(part: Part) -> pd.DataFrame:
    table = bounds(part.prediction)
    confidence = part.table.get("confidence", part.table["score"]).to_numpy()
    known = ~table.listed & (part.split is not None and not part.prediction.windows.incomplete)
    worth = (_SURE + 4 * confidence * (1 - confidence)) * np.where(known, _KNOWN, 1)
    table = table.assign(missed=False, confidence=confidence, channels=part.table["channels"].to_numpy())
    return table.assign(worth=np.asarray(part.table.get("worth", worth)), line=np.arange(len(table)))


def _missed(prediction: Prediction, usual: float) -> pd.DataFrame:
    """Proposes a span of the `usual` length at the top score of each run of anomalous windows without a segment."""
    rows = []
    for owner, listed in enumerate(prediction.windows.labels_of_points()):
        for first, last in runs(listed).tolist():
            if not prediction.marked[owner][first:last].any():
                start = max(first, first + int(prediction.logits[owner][first:last].argmax()) - int(usual / 2))
                reviewed = _reviewed(prediction.windows.series[owner], first, last)
                rows.append((owner, start, min(last, start + max(1, int(usual))), reviewed))
    table = pd.DataFrame(rows, columns=["owner", "start", "stop", "reviewed"])
    return table.assign(listed=True, missed=True, confidence=0.0, channels="", worth=_MISSED, line=-1)


def _reviewed(series: Series, start: int, stop: int) -> bool:
    return series.standing is not None and bool(series.cut(start, stop).stands(*REVIEWED, Standing.HELD_OUT).any())

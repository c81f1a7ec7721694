"""Gives a model its memories: hashes of the rows, and an excerpt of each incident with its kind and note."""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np

from wetas_jax.data.series import Entry, Series, Standing, runs
from wetas_jax.evaluation.leakage import Seen
from wetas_jax.explaining.precedents import Case, Precedents
from wetas_jax.explaining.traces import STEPS, Trace
from wetas_jax.methods.fast.references import References
from wetas_jax.training.inputs import Inputs
from wetas_jax.training.job import Job
from wetas_jax.training.model import Model
from wetas_jax.training.state import State

_MOST = 1000  # A model holds at most this many precedents, and of each kind the latest.
_UNIT = 1 / 3  # Shapes are measured in this share of a channel's usual standard deviation.
_MOST_VALUES = 1 << 20


class _Incident(NamedTuple):
    inputs: Inputs
    owner: int
    span: tuple[int, int]
    marked: np.ndarray
    entry: Entry


def with_memories(job: Job, state: State, model: Model) -> Model:
    """Every process must call this together."""
    by_kind, found = collections.defaultdict[str, list[_Incident]](list), []
    for split in ("train", "valid"):
        inputs, prediction = job.feeds[split].inputs, model.decide(*job.scored(state, split))
        for owner, (series, marked) in enumerate(zip(inputs.windows.series, prediction.marked, strict=True)):
            for span, entry in _listed(series):
                by_kind[entry.kind].append(_Incident(inputs, owner, span, marked, entry))
    ranked = [(rank, one) for own in by_kind.values() for rank, one in enumerate(reversed(own))]
    most = max(min(_MOST, _MOST_VALUES // (STEPS * len(model.columns))), len(by_kind))
    taught = [one for split in ("train", "valid") for one in job.dataset.splits[split] if not one.lent]
    is_fleet = len({one.recording for one in taught}) > 1
    for _, (inputs, owner, span, marked, entry) in sorted(ranked, key=lambda pair: pair[0])[:most]:
        series, (start, stop) = inputs.windows.series[owner], _extent(span, marked)
        (first, end), values = series.input_rows(start, stop), series.values[start:stop]
        when = f"row {entry.first}" if series.times is None or not model.reading.dated else str(series.times[span[0]])
        title = f"{series.name}, " * is_fleet + when + f": {entry.note}" * bool(entry.note)
        found.append(
            (Case(series.name, first, end, title, entry.kind), Trace.of(inputs.usual(owner, start, values), values))
        )
    scaler, (cases, traces) = model.scaler, zip(*found, strict=True)
    typical = scaler.shared.typical[: len(model.columns)] if isinstance(scaler, References) else scaler.usual.spread
    unit = np.where(np.isinf(scaler.pooled.spread), np.inf, _UNIT * typical)
    return dataclasses.replace(model, precedents=Precedents.of(cases, traces, unit), seen=Seen.of(taught))


def _listed(series: Series) -> list[tuple[tuple[int, int], Entry]]:
    """Returns the points of each labelled or reviewed incident, and what the user wrote about it."""
    given = series.incidents if series.point_labels is None else runs(series.point_labels)
    spans = [] if given is None else given.tolist()
    if series.standing is not None:
        reviewed = series.stands(Standing.ANOMALY, Standing.ROUGH)
        spans = [(start, stop) for start, stop in spans if not reviewed[start:stop].any()] + runs(reviewed).tolist()
    firsts, stops, result = *np.array([one[:2] for one in series.entries]).reshape(-1, 2).T, []
    for start, stop in spans:
        first, last = series.input_rows(start, stop)
        shared = np.minimum(stops, last) - np.maximum(firsts, first)
        fits = np.where(shared >= 0, (shared + 1) / (np.maximum(stops, last) - np.minimum(firsts, first) + 1), 0)
        # A verdict's kind comes after the list's, and overrules it.
        own = [series.entries[index] for index in np.flatnonzero((fits > 0) & (fits >= fits.max(initial=0) / 2))]
        own.sort(key=lambda one: (one.is_verdict, one[:2] == (first, last)))
        kind, note = (
            next(filter(None, (getattr(one, part) for one in reversed(own))), "") for part in ("kind", "note")
        )
        result.append(((start, stop), Entry(first, last, kind, note)))
    return result


def _extent(span: tuple[int, int], marked: np.ndarray) -> tuple[int, int]:
    """Returns the segment that overlaps an entry most, as far as it lies near it, or else the entry itself."""
    start, stop = span
    first = max(2 * start - stop, 0)
    near = first + runs(marked[first : 2 * stop - start])
    overlaps = np.minimum(near[:, 1], stop) - np.maximum(near[:, 0], start)
    return tuple(near[overlaps.argmax()].tolist()) if overlaps.max(initial=0) > 0 else span

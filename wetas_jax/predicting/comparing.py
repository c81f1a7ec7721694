"""Scores saved models on new, labelled data: beside the simple threshold, and against each other on the same rows."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import Series, Standing, covered, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.data.time import timeline
from wetas_jax.evaluation import alerts
from wetas_jax.evaluation.leakage import Seen
from wetas_jax.evaluation.metrics import evaluate, floor
from wetas_jax.methods.fast.references import References
from wetas_jax.runs import judging, streaming
from wetas_jax.runs.prediction_input import inputs_for
from wetas_jax.training.inputs import Inputs
from wetas_jax.training.model import Model, Prediction

_LOG = logging.getLogger(__name__)
_SIGNIFICANT = 0.05
_SWAPS = 2000


class Entrant(NamedTuple):
    model: Model
    series: list[Series]  # The data as this model reads it, not cut at gaps. Only the first entrant's has labels.
    seen: Seen | None  # What it trained on, or None if that is not known.


class Comparison(NamedTuple):
    figures: dict[str, Any]
    inputs: Inputs  # The first model's, with its prediction.
    prediction: Prediction


def compare(given: Sequence[Entrant], known_as: str | None = None) -> Comparison:
    """Judges one or two models at the first one's points, apart from those that either has trained on."""
    entrants = dict(zip(("model", "against"), given, strict=False))
    first, second = given[0], entrants.get("against")
    if second and [one.name for one in first.series] != [one.name for one in second.series]:
        raise InputError("The two models divide the data into different series. Pass --series_column.")
    series, left_out = _without_seen(list(entrants.values()))
    first = entrants["model"] = first._replace(series=series)
    window = max(one.model.window for one in entrants.values())
    windows = Windows(timeline.cut_at_gaps(series, window), window)
    share = np.mean([one.model.decision.get("entry_share", alerts.USUAL_SHARE) for one in entrants.values()])
    truth, figures, marks = alerts.Truth([windows], float(share)), dict[str, Any](), []
    results = {name: _predicted(one, known_as) for name, one in entrants.items()}
    for name, (_, prediction) in results.items():
        own = prediction.windows.series
        logits, marked = (_moved(one, own, windows.series) for one in (prediction.logits, prediction.marked))
        figures[name] = evaluate(windows, logits, marked, windows.peaks(marked)) | floor(windows)
        figures[name] |= truth.figures(marked, streaming.wait(entrants[name].model))
        marks.append(marked)
    if not figures["model"]["incidents"]:
        raise InputError("No incident lies in rows that the models did not train on. Pass later data and its labels.")
    description, marked = _threshold(first.model, results["model"][1].windows, windows)
    figures["rule"] = {"description": description} | truth.figures(marked, streaming.wait(first.model))
    figures["missed"] = {
        name: [_described(windows.series[owner], start, stop) for owner, start, stop in truth.missed(own)]
        for name, own in zip([*entrants, "rule"], [*marks, marked], strict=True)
    }
    figures["difference"] = _difference(truth, marks[0], [*marks, marked][1], "against" if second else "rule")
    figures |= {"rows_trained_on": left_out, "training_rows_known": all(one.seen for one in entrants.values())}
    return Comparison(figures, *results["model"])


def _without_seen(entrants: Sequence[Entrant]) -> tuple[list[Series], int]:
    """Returns the labelled series with the points that a model trained on held out, and the number of those."""
    result, count = [], 0
    for index, one in enumerate(entrants[0].series):
        is_seen = np.zeros(len(one), bool)
        for _, series, seen in entrants:
            is_seen |= _moved([seen.among(series[index])], [series[index]], [one])[0] if seen else False
        count += int(is_seen.sum())
        listed = runs(one.point_labels) if one.point_labels is not None else one.incidents
        assert listed is not None
        is_reached = np.array([is_seen[start:stop].any() for start, stop in listed], bool)
        is_seen |= covered(listed[is_reached], len(one))
        labels: dict[str, Any] = {"incidents": listed[~is_reached]}
        labels = labels if one.point_labels is None else {"point_labels": one.point_labels & ~is_seen}
        result.append(dataclasses.replace(one, **labels).with_standing(is_seen, Standing.HELD_OUT))
    if count:
        _LOG.info("%d row(s) do not count, since a model trained on them.", count)
    return result, count


def _predicted(entrant: Entrant, known_as: str | None) -> tuple[Inputs, Prediction]:
    inputs = inputs_for(entrant.model, timeline.cut_at_gaps(entrant.series, entrant.model.window), known_as)
    return inputs, entrant.model.predict(inputs)


def _moved(values: Sequence[np.ndarray], own: Sequence[Series], other: Sequence[Series]) -> list[np.ndarray]:
    """Takes values for the points of some pieces, and returns them for other pieces of the same series."""
    lengths, by_name = dict[str, int](), dict[str, list[tuple[Series, np.ndarray]]]()
    for one, points in zip(own, values, strict=True):
        by_name.setdefault(one.name, []).append((one, points))
    for one in other:
        lengths[one.name] = lengths.get(one.name, 0) + len(one)
    flat = {name: np.concatenate([points for _, points in pairs]) for name, pairs in by_name.items()}
    result, done = [], dict.fromkeys(lengths, 0)
    for one in other:
        places = np.arange(done[one.name], done[one.name] + len(one))
        done[one.name] += len(one)
        if len(flat[one.name]) != lengths[one.name]:  # The models resample differently, so the rows decide.
            rows = np.concatenate([piece.row_spans()[0] for piece, _ in by_name[one.name]])
            order = np.argsort(rows, kind="stable")
            places = order[(np.searchsorted(rows[order], one.row_spans()[0], "right") - 1).clip(0)]
        result.append(flat[one.name][places])
    return result


def _threshold(model: Model, own: Windows, windows: Windows) -> tuple[str, list[np.ndarray]]:
    """Returns the best single threshold in words, and its marks. One that training did not store is cross-validated."""
    if isinstance(scaler := model.scaler, References) and scaler.rule and scaler.rule.channel < len(model.columns):
        best, marked = scaler.rule, [scaler.rule.logits(one.values) > 0 for one in scaler.shown(own).series]
        marked = _moved(marked, own.series, windows.series)
    else:
        best, marked = judging.cross_validated(windows, by_points=False)
    return best.described(model.columns, model.reading.offsets.get(model.columns[best.channel], 0)), marked


def _difference(truth: alerts.Truth, first: list[np.ndarray], second: list[np.ndarray], other: str) -> dict[str, Any]:
    """Returns the first's lead in point F1, and how often swapping the two in random stretches gives as large a one."""
    (own, actual), (theirs, _) = truth.by_stretch(first), truth.by_stretch(second)
    swaps = np.random.default_rng(0).random((_SWAPS, own.shape[1])) < 0.5
    swaps[0] = False
    moved = swaps @ (theirs - own).T
    f1 = [2 * one[:, 0] / (one[:, 1] + actual) for one in (own.sum(1) + moved, theirs.sum(1) - moved)]
    leads = f1[0] - f1[1]
    chance = float(np.mean(np.abs(leads) >= abs(leads[0]) - 1e-12))
    return {"from": other, "f1": float(leads[0]), "p_value": chance, "significant": chance < _SIGNIFICANT}


def _described(series: Series, start: int, stop: int) -> dict[str, Any]:
    place = dict(zip(("series", "start", "end"), (series.name, *series.input_rows(start, stop)), strict=True))
    times = {} if series.times is None else {"start_time": series.times[start], "end_time": series.times[stop - 1]}
    return place | {name: str(time) for name, time in times.items()}

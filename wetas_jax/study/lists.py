"""Measures the README's own path: past logs and a list of their incidents to train on, and then later logs.

The past is a dataset's training and validation splits, and the later logs are its test split. The lists are simulated
from the past's labels.
"""

import dataclasses
import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base import run_files
from wetas_jax.data.series import Dataset, Series, Undivided, covered, runs
from wetas_jax.data.splits import sizing, splitting
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation import rule
from wetas_jax.evaluation.metrics import overlap
from wetas_jax.runs.opening import open_model
from wetas_jax.study import tables

LATER = "later.json"
_BEHIND = 0.1  # The table counts the cases in which the model's F1 is this far below the threshold's.


class Roughness(NamedTuple):
    """Each end of an incident moves outwards by a random multiple of the incident's size, between these limits."""

    least: float
    most: float


# An incident's size is the geometric mean of its own length and the median length.
ROUGHNESS = {"exact": Roughness(0, 0), "rough": Roughness(-0.25, 1.25), "wide": Roughness(0, 4)}


def listed(dataset: Dataset, roughness: Roughness, seed: int) -> Dataset:
    """Returns the dataset's past as `wetas train` would read it with a simulated list, and no other flag."""
    recordings, rng = past(dataset), np.random.default_rng(seed)
    events = [runs(labels) for _, labels in recordings]
    usual, series = np.median(np.diff(np.concatenate(events))), []
    for (one, _), bounds in zip(recordings, events, strict=True):
        errors = rng.uniform(*roughness, bounds.shape) * np.sqrt(np.diff(bounds) * usual)
        moved = bounds + errors.round().astype(np.int64) * [-1, 1]
        # An entry always keeps a point of its incident.
        starts = np.minimum(moved[:, 0], bounds[:, 1] - 1)
        stops = np.maximum(moved[:, 1], np.maximum(starts, bounds[:, 0]) + 1)
        series.append(dataclasses.replace(one, incidents=runs(covered(np.stack([starts, stops], axis=1), len(one)))))
    whole, window = Undivided(series, None, splitting.SHARES, is_window_open=True), sizing.choose_window(series)
    return dataclasses.replace(dataset, window=window, splits=splitting.divided(whole, window), undivided=whole)


def later_figures(place: Path, taught: Dataset, later: Sequence[Series]) -> dict[str, Any]:
    """Returns the point F1 on the later logs of the model in `place`, and that of its two baselines."""
    assert taught.undivided is not None
    model, truth = open_model(place), np.concatenate([one.point_labels for one in later])
    unlabelled = [dataclasses.replace(one, point_labels=None) for one in later]
    (best,) = rule.fit(Windows(taught.undivided.series, taught.window), by_points=False)
    marks = {
        "f1": model.predict(model.inputs(unlabelled)).marked,
        "rule_f1": [best.logits(one.values) > 0 for one in later],
        "f1_floor": [np.ones_like(truth)],
    }
    return {name: overlap(np.concatenate(marked), truth)["f1"] for name, marked in marks.items()}


def figures(place: Path) -> dict[str, Any] | None:
    """Returns the results of the run in this folder, or None if it has not finished."""
    if not (place / LATER).exists():
        return None
    later, metrics = (json.loads((place / name).read_text(encoding="utf-8")) for name in (LATER, run_files.METRICS))
    return {"seed": metrics["seed"], "reliable": metrics["reliable"], **later}


def document(results: pd.DataFrame) -> str:
    """Returns the table as Markdown, given a line of `figures` for each run, with its `dataset` and its `labels`."""
    means = results.groupby(["dataset", "labels"], sort=False)[["f1", "rule_f1", "f1_floor"]].mean()
    columns = list(itertools.product(["f1", "rule_f1"], ROUGHNESS))
    table = means.unstack().reindex(columns=[*columns, ("f1_floor", "exact")])
    table.loc["Mean"] = table.mean(skipna=False)
    titles = [f"{'Threshold' if figure == 'rule_f1' else 'Model'}, {kind}" for figure, kind in columns]
    lines = [["Dataset", *titles, "Marking everything"]]
    for name, line in table.iterrows():
        lines.append([tables.escaped(str(name)), *("" if pd.isna(value) else f"{value:.3f}" for value in line)])
    poor, good = results.f1 < results.f1_floor, results.f1 >= 2 * results.f1_floor
    return (
        f"# Lists\n\n{tables.grid(lines)}\n\n"
        "- The figures are point F1 on the later logs, as the mean over the finished seeds. The lists are simulated.\n"
        f"- The model is more than {_BEHIND} behind the threshold in {(means.f1 < means.rule_f1 - _BEHIND).sum()} of "
        f"{len(means)} cases.\n"
        f"- Of {len(results)} runs, {(poor & results.reliable).sum()} are called reliable while they are below marking "
        f"everything. Of the {good.sum()} that are twice as good as that, {(good & ~results.reliable).sum()} are "
        "called unreliable.\n"
    )


def past(dataset: Dataset) -> list[tuple[Series, np.ndarray]]:
    """Returns each recording of the training and validation splits as one series without labels, and its labels."""
    pieces: dict[str, list[Series]] = {}
    for one in dataset.splits["train"] + dataset.splits["valid"]:
        pieces.setdefault(one.recording, []).append(one)
    return [
        (Series(name, np.concatenate([one.values for one in own])), np.concatenate([one.point_labels for one in own]))
        for name, own in sorted(pieces.items())
    ]

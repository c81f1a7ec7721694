"""Scans data without labels: it fits a model, sets its level by a number of alarms, and ranks what it marks."""

import dataclasses
import hashlib
import json
import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wetas_jax import methods
from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.base.output import write_text
from wetas_jax.base.version import VERSION
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.series import Dataset, Series, runs
from wetas_jax.data.source import Source
from wetas_jax.evaluation.leakage import Seen
from wetas_jax.methods.fast.scanning import ScanLearner
from wetas_jax.methods.fast.settings import USUAL_ALARMS, ScanConfig
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.report.page import render
from wetas_jax.runs import run, workdir
from wetas_jax.runs.segment_table import part_of, to_csv
from wetas_jax.training.inputs import Inputs, Scores
from wetas_jax.training.model import Model, Prediction
from wetas_jax.training.steps import make_steps

_LOG = logging.getLogger(__name__)
UNCHECKED = "no label has checked it. It marks what is unusual, which need not be what is wrong."
_WEEK = 7 * 86400
_FEWEST = 20  # By default a scan marks at least this many segments, which are enough for a first review.
_WINDOWS_PER_WEEK = 200  # Without dates, this many windows count as a week.
_MOST_MARKED = 0.3  # The level stays high enough to leave all but this share of the points unmarked.
_HALVINGS = 9
_PENALTY = 6.0  # With a lower cost for each segment, the level would rise until it marks only the events' peaks.
_BRIDGE = 1 / 4  # Segments that are at most this share of a window apart are one.
_REPEAT = 0.15  # For variety, a segment's rank falls by this much for each earlier one that it is like.


class Scanned(NamedTuple):
    model: Model
    inputs: Inputs
    prediction: Prediction


def scan(dataset: Dataset, alarms_per_week: float | None, dtw_backend: str = "auto") -> Scanned:
    """Returns the model of a dataset without labels, and what it finds there."""
    config = ScanConfig(preset="fast", incomplete_labels=True, dtw_backend=dtw_backend)
    learner = make_steps(ScanLearner, config, len(dataset.columns), dataset.window).learner
    windows = learner.windows(dataset.splits["train"])
    scaler = learner.fit_scaler(windows, learner.windows([]))
    if np.isinf(scaler.pooled.spread).all():
        raise InputError("Every channel is constant, so nothing is unusual.")
    params = learner.fitted(inputs := learner.inputs(windows, scaler))
    decision = {"weight_chain": 1.0, "penalty": _PENALTY, "bridge": int(_BRIDGE * learner.grid.steps)}
    model = Model(
        method=ScanLearner,
        config=dataclasses.replace(config, scaling=scaler.kind),
        columns=dataset.columns,
        window=dataset.window,
        reading=dataset.reading,
        scaler=scaler,
        params=params,
        decision=decision | {"trim_start": 0, "trim_end": 0},
        doubt=UNCHECKED,
        seen=Seen.of(windows.series),
    )
    weeks = _weeks(windows.series) or len(windows) / _WINDOWS_PER_WEEK
    wanted = max(USUAL_ALARMS * weeks, _FEWEST) if alarms_per_week is None else max(alarms_per_week * weeks, 1)
    model, prediction = _leveled(model, model.scores(inputs), inputs, round(wanted))
    rate = {"alarms_per_week": _count(prediction) / weeks} if _weeks(windows.series) else {}
    return Scanned(dataclasses.replace(model, decision=model.decision | rate), inputs, prediction)


def complete(source: Source, alarms_per_week: float | None, folder: Path | None) -> run.Finished:
    """Reads the data, scans it, and writes the model, the segments, the report and lastly metrics.json."""
    dataset = run.read(source, is_unlabelled=True)
    digest = hashlib.sha256(json.dumps([dataset.columns, [one.name for one in dataset.splits["train"]]]).encode())
    for one in dataset.splits["train"]:
        digest.update(np.ascontiguousarray(one.values).data)
    settings = run.source_settings(source, dataset) | {"version": VERSION, "design": "scan", "method": "wetas"}
    settings |= {"alarms_per_week": alarms_per_week, "data_fingerprint": digest.hexdigest()}
    folder = run.placed(settings, folder, f"{dataset.slug}-scan")
    with workdir.claim(folder, settings):
        if workdir.is_finished(folder):
            _LOG.info("This scan has finished already, and is left as it is. To scan anew, use another --workdir.")
            return run.Finished(folder, workdir.read_metrics(folder), None)
        model, inputs, prediction = scan(dataset, alarms_per_week)
        part = part_of(model, inputs, prediction)
        part = part._replace(table=part.table.assign(worth=_worth(part.table)))
        listed = part.table.sort_values("worth", ascending=False, kind="stable").drop(columns="worth")
        metrics: dict[str, Any] = {"dataset": dataset.name, "simulated": dataset.simulated, "reliable": False}
        metrics |= {
            "doubt": UNCHECKED,
            "segments": len(listed),
            "alarms_per_week": model.decision.get("alarms_per_week"),
        }
        model.save(folder)
        write_text(folder / run_files.SEGMENTS, to_csv(listed))
        page = render(dataset.name, methods.SCAN.title, model, [part], footage=dataset.footage)
        write_text(folder / run_files.REPORT, page)
        workdir.write_json(folder / run_files.METRICS, metrics)
    return run.Finished(folder, metrics, model)


def ranked(scanned: Scanned) -> pd.DataFrame:
    """Returns the segments in the order of review."""
    table = part_of(*scanned).table
    return table.iloc[np.argsort(-_worth(table), kind="stable")]


def _leveled(model: Model, scores: Scores, inputs: Inputs, wanted: int) -> tuple[Model, Prediction]:
    """Returns the model at about the highest level that gives `wanted` segments, and those segments."""

    def _at(level: float) -> tuple[Model, Prediction]:
        other = dataclasses.replace(model, decision=model.decision | {"level": level})
        return other, other.decide(scores, inputs.windows)

    real = scores.points[:, 0][inputs.windows.real()[:, :: Grid(model.window).stride]]
    # Below the median, a logit would mark what is usual.
    low, high = max(float(np.quantile(real, 1 - _MOST_MARKED)), -4.0), float(real.max())
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if _count(_at(middle)[1]) >= wanted else (low, middle)
    return _at(low)


def _count(prediction: Prediction) -> int:
    return sum(len(runs(marked)) for marked in prediction.marked)


def _weeks(series: list[Series]) -> float:
    """Returns the weeks in which some series has rows, or 0 if one has no dates."""
    if not all(isinstance(one.times, pd.DatetimeIndex) for one in series):
        return 0
    starts, ends = np.array(sorted(seconds(one.times[[0, -1]]).tolist() for one in series if one.times is not None)).T
    ends = np.maximum.accumulate(ends)
    return float(ends[-1] - starts[0] - (starts[1:] - ends[:-1]).clip(0).sum()) / _WEEK


def _worth(table: pd.DataFrame) -> np.ndarray:
    """Rates the segments by their odds, less something for each stronger one of the same series and first channel."""
    logits = np.log(table["score"] / (1 - table["score"]).clip(lower=1e-6))
    groups = [table["series"], table["channels"].map(lambda names: names.split("|")[0])]
    return (logits - _REPEAT * logits.groupby(groups).rank(method="first", ascending=False)).to_numpy()

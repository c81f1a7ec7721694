"""The label conditions under which the fast preset is measured, and the runs on one dataset under them.

Imperfect labels are simulated from complete ones. The test split is never touched.
"""

import dataclasses
import hashlib
import json
import logging
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.data.labels import reviews
from wetas_jax.data.series import Dataset, Series, covered, runs
from wetas_jax.data.source import Source
from wetas_jax.methods import make_config
from wetas_jax.report.queue import queue
from wetas_jax.runs import run, workdir
from wetas_jax.runs.outcome import Outcome, outcome
from wetas_jax.runs.segment_table import part_of
from wetas_jax.study import lists
from wetas_jax.training.job import Job

_LOG = logging.getLogger(__name__)
_SECONDS = "seconds.json"
_FEWEST = {"train": 2, "valid": 1}  # The fewest labelled events that a run needs in each split.


class Condition(NamedTuple):
    """One way to label a dataset, which is a row of the table `labels` or a column of `lists`."""

    key: str
    title: str
    settings: dict[str, Any]
    listed: float = 1  # The share of the events of training and validation that keep their labels.
    reviews: int = 0  # The number of spans that a simulated reviewer judges.
    roughness: lists.Roughness | None = None  # If it is set, a simulated list replaces the labels.


COMPLETE = Condition("complete", "Complete window labels", {})
CONDITIONS = (
    COMPLETE,
    Condition("partial", "40% listed, `--incomplete_labels`", {"incomplete_labels": True}, listed=0.4),
    Condition("cautious", "All listed, `--incomplete_labels`", {"incomplete_labels": True}),
    Condition("reviewed", "20 spans `--reviewed`", {}, reviews=20),
    Condition("points", "`--supervision=points`", {"supervision": "points"}),
)
LISTS = tuple(Condition(key, key, {}, roughness=roughness) for key, roughness in lists.ROUGHNESS.items())


class Trials:
    """The runs on one dataset, with one for each condition and seed."""

    def __init__(self, source: Source, overrides: dict[str, Any], folder: Path) -> None:
        self._source, self._overrides, self._folder, self.dataset = source, overrides, folder, run.read(source)
        digest = hashlib.sha256(repr((self.dataset.window, overrides, run.truth_digest(self.dataset))).encode())
        for series in (one for part in self.dataset.splits.values() for one in part):
            digest.update(np.ascontiguousarray(series.values).data)
        self._digest = digest.hexdigest()[:10]

    def place(self, condition: Condition, seed: int) -> Path:
        return self._folder / "runs" / f"{self.dataset.slug}-{condition.key}-seed{seed}-{self._digest}"

    def train(self, condition: Condition, seed: int) -> None:
        place = self.place(condition, seed)
        if (place / (lists.LATER if condition.roughness else run_files.METRICS)).exists():
            return
        _LOG.info("Training %s.", place.name)
        try:
            dataset = partly_listed(self.dataset, condition.listed, seed) if condition.listed < 1 else self.dataset
            dataset = self._reviewed(condition, seed) if condition.reviews else dataset
            dataset = lists.listed(dataset, condition.roughness, seed) if condition.roughness else dataset
            start = time.monotonic()

            def _note_time(place: Path, _: Outcome) -> None:
                workdir.write_json(place / _SECONDS, {"seconds": round(time.monotonic() - start, 1)})

            run.run_job(*self._job(dataset, condition, seed), place, _note_time, in_full=bool(condition.roughness))
            if condition.roughness:
                later = lists.later_figures(place, dataset, self.dataset.splits["test"])
                workdir.write_json(place / lists.LATER, later)
        except workdir.BusyError:
            _LOG.info("This run is skipped, because another job is training it.")

    def _job(self, dataset: Dataset, condition: Condition, seed: int) -> tuple[Job, dict[str, Any]]:
        job = run.make_job(dataset, make_config("fast", seed=seed, **self._overrides | condition.settings))
        settings = run.settings_of(self._source, job, run.fingerprint(job))
        return job, settings | ({"reviewed": "simulated"} if condition.reviews else {})

    def _reviewed(self, condition: Condition, seed: int) -> Dataset:
        """Returns the dataset with simulated verdicts on the first segments in the report of the complete-label run."""
        job, settings = self._job(self.dataset, COMPLETE, seed)
        state, splits = job.train(), ("train", "valid")  # This repeats that run's training, which takes seconds.
        model, inputs, _, predictions, *_ = outcome(job, state, job.model(state), settings, in_full=True)
        parts = [part_of(model, inputs[one], predictions[one], one) for one in splits]
        rows = queue(parts)[["part", "owner", "start", "stop", "missed"]].to_numpy(np.int64).tolist()
        spans = reviewed(self.dataset, [(splits[row[0]], *row[1:]) for row in rows], condition.reviews)
        return reviews.applied(self.dataset, reviews.read(spans, self._source.dialect))


def figures(place: Path) -> dict[str, Any] | None:
    """Returns the results of the run in this folder, or None if it has not finished."""
    if not (place / run_files.METRICS).exists():
        return None
    config = workdir.read_config(place)
    metrics, timing = (json.loads((place / name).read_text(encoding="utf-8")) for name in (run_files.METRICS, _SECONDS))
    return {
        "seed": config["seed"],
        "window": config["window"],
        "f1": metrics["test"]["f1"],
        "f1_floor": metrics["test"]["f1_floor"],
        "event_f1": metrics["test"]["event_f1"],
        "valid_f1": metrics["valid"]["f1"],
        "valid_f1_best_oracle": metrics["valid"]["f1_best_oracle"],
        "reliable": metrics["reliable"],
        "unlisted_share": metrics["unlisted_share"],
        "model": _leading(config["decision"]) or config["design"],
        **timing,
    }


def _leading(decision: dict[str, float]) -> str:
    """Returns the name of the network that has the largest weight. It is empty for a design without such weights."""
    weights = [name for name in decision if name.startswith("weight_")]
    return max(weights, key=decision.__getitem__, default="").removeprefix("weight_")


def partly_listed(dataset: Dataset, share: float, seed: int) -> Dataset:
    """Returns the dataset with labels for only a random `share` of the training events and of the validation events."""
    rng, splits = np.random.default_rng(seed), dict(dataset.splits)
    for split, fewest in _FEWEST.items():
        events = [runs(_truth(one)) for one in splits[split]]
        count = sum(map(len, events))
        kept = np.split(rng.permutation(count) < max(fewest, round(share * count)), np.cumsum(list(map(len, events))))
        splits[split] = [
            dataclasses.replace(one, point_labels=covered(bounds[keep], len(one)))
            for one, bounds, keep in zip(splits[split], events, kept, strict=False)
        ]
    return dataclasses.replace(dataset, splits=splits)


def reviewed(dataset: Dataset, queue: Iterable[tuple], count: int) -> pd.DataFrame:
    """Returns the verdicts of a simulated faultless reviewer on the first segments of a queue, up to `count`.

    The queue holds (split, series, start, stop, missed), where `missed` marks a guess at an incident in which the model
    found no segment. The reviewer corrects a segment to the true event that it overlaps most, and such a guess to the
    nearest event. Any other segment is called normal.
    """
    spans: dict[tuple[str, int, int], str] = {}
    for split, owner, start, stop, missed in queue:
        if split == "test" or len(spans) == count:
            continue
        events = runs(_truth(series := dataset.splits[split][owner]))
        overlaps = np.minimum(events[:, 1], stop) - np.maximum(events[:, 0], start)
        real = missed or (overlaps > 0).any()
        rows = series.input_rows(*(events[overlaps.argmax()].tolist() if real else (start, stop)))
        spans[series.name, *rows] = "anomaly" if real else "normal"
    return pd.DataFrame([(*span, label) for span, label in spans.items()], columns=["series", "start", "end", "label"])


def _truth(series: Series) -> np.ndarray:
    if series.point_labels is None:
        raise InputError(f"Simulating labels needs a label for each point, and {series.name} has none.")
    return series.point_labels

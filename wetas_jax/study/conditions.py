"""The label conditions under which the fast preset is measured, and the runs on one dataset under them."""

import hashlib
import json
import logging
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wetas_jax.base import run_files
from wetas_jax.data.labels import reviews
from wetas_jax.data.series import Dataset
from wetas_jax.data.source import Source
from wetas_jax.methods import make_config
from wetas_jax.report.queue import Part, queue
from wetas_jax.runs import run, workdir
from wetas_jax.runs.outcome import Outcome
from wetas_jax.runs.segment_table import segment_table
from wetas_jax.study import imperfect

_LOG = logging.getLogger(__name__)
_SECONDS = "seconds.json"


class Condition(NamedTuple):
    """One way to label a dataset, which is a row of the table `labels`."""

    key: str
    title: str
    settings: dict[str, Any]
    listed: float = 1  # The share of the events of training and validation that keep their labels.
    reviews: int = 0  # The number of spans that a simulated reviewer judges.


COMPLETE = Condition("complete", "Complete window labels", {})
CONDITIONS = (
    COMPLETE,
    Condition("partial", "40% listed, `--incomplete_labels`", {"incomplete_labels": True}, listed=0.4),
    Condition("cautious", "All listed, `--incomplete_labels`", {"incomplete_labels": True}),
    Condition("reviewed", "20 spans `--reviewed`", {}, reviews=20),
    Condition("points", "`--supervision=points`", {"supervision": "points"}),
)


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
        if ((place := self.place(condition, seed)) / run_files.METRICS).exists():
            return
        _LOG.info("Training %s.", place.name)
        try:
            dataset = (
                imperfect.partly_listed(self.dataset, condition.listed, seed) if condition.listed < 1 else self.dataset
            )
            dataset = self._reviewed(condition, seed) if condition.reviews else dataset
            start = time.monotonic()

            def _note_time(place: Path, outcome: Outcome) -> None:
                workdir.write_json(place / _SECONDS, {"seconds": round(time.monotonic() - start, 1)})

            self._run(dataset, condition, seed, _note_time)
        except workdir.BusyError:
            _LOG.info("This run is skipped, because another job is training it.")

    def _run(
        self, dataset: Dataset, condition: Condition, seed: int, present: run.Presenter, *, in_full: bool = False
    ) -> None:
        job = run.make_job(dataset, make_config("fast", seed=seed, **self._overrides | condition.settings))
        settings = run.settings_of(self._source, job, run.fingerprint(job))
        settings["reviewed"] = "simulated" if condition.reviews else settings["reviewed"]
        run.run_job(job, settings, self.place(condition, seed), present, in_full=in_full)

    def _reviewed(self, condition: Condition, seed: int) -> Dataset:
        """Returns the dataset with simulated verdicts on the first segments in the report of the complete-label run."""
        self.train(COMPLETE, seed)
        outcomes: list[Outcome] = []
        self._run(self.dataset, COMPLETE, seed, lambda _, outcome: outcomes.append(outcome), in_full=True)
        (model, inputs, _, predictions, *_), splits = outcomes[0], ("train", "valid")
        parts = [Part(one, predictions[one], segment_table(model, inputs[one], predictions[one])) for one in splits]
        rows = queue(parts)[["part", "owner", "start", "stop", "missed"]].to_numpy(np.int64).tolist()
        spans = imperfect.reviewed(self.dataset, [(splits[row[0]], *row[1:]) for row in rows], condition.reviews)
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

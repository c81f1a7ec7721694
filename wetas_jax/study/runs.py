"""Trains the runs behind a table, names their folders, and reads their results."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.base.output import replacing
from wetas_jax.data.series import Dataset
from wetas_jax.data.source import Source
from wetas_jax.evaluation.metrics import evaluate
from wetas_jax.evaluation.thresholds import best_threshold
from wetas_jax.methods import method_of
from wetas_jax.methods.baselines.detectors import DetectorConfig
from wetas_jax.methods.paper.settings import PaperConfig
from wetas_jax.runs import run, workdir
from wetas_jax.runs.outcome import Outcome
from wetas_jax.study import detection, diagnoses
from wetas_jax.study.figures import Trace, choose_excerpt
from wetas_jax.training.job import Job
from wetas_jax.training.settings import Config
from wetas_jax.training.state import State

_WITHOUT_DTW = "metrics_without_dtw.json"
_HINGE = "hinge.csv"
_LEVEL = "level.json"
Planned = Config | DetectorConfig
_PlannedT = TypeVar("_PlannedT", bound=Planned)


class Runs:
    """The runs on one dataset.

    A run's folder is named after its data and settings, so tables share the runs that they have in common. The setting
    `segmentation` does not affect training, so one run serves the rows with and without DTW segmentation.
    """

    def __init__(self, source: Source, dataset: Dataset, reference: Config, folder: Path) -> None:
        self._source, self._dataset, self._reference, self._folder = source, dataset, reference, folder
        self._fingerprints: dict[bool, str] = {}
        job = run.make_job(dataset, reference)
        job.describe(method_of(reference).title)
        self._settings = {k: v for k, v in self._settings_of(job).items() if k not in (*vars(reference), "design")}
        self._settings["point_labels"] = run.truth_digest(dataset)
        self.excerpt = choose_excerpt(job.windows["test"])

    def folder(self, config: Planned) -> Path:
        digest = workdir.identity(self._settings | dataclasses.asdict(_as_trained(config)))
        return self._folder / f"{config.method}-seed{config.seed}-{digest[:10]}"

    def finished(self, config: Planned) -> bool:
        return (self.folder(config) / run_files.METRICS).exists()

    def train(self, config: Planned) -> None:
        if isinstance(config, DetectorConfig):
            with workdir.claim(folder := self.folder(config), self._settings | dataclasses.asdict(config)):
                workdir.write_json(folder / run_files.METRICS, detection.detect(self._dataset, config))
            return
        job, folder = run.make_job(self._dataset, _as_trained(config)), self.folder(config)
        is_reference = dataclasses.replace(job.config, seed=0) == self._reference
        watchers = [self._snapshots(job, folder)] if is_reference else []
        if isinstance(config, PaperConfig) and config.alignment_weight:
            watchers.append(_hinge_record(job, folder / _HINGE))
        run.run_job(job, self._settings_of(job), folder, self._present, watch=lambda s: [one(s) for one in watchers])

    def metrics(self, config: Planned) -> dict[str, Any]:
        name = run_files.METRICS if config == _as_trained(config) else _WITHOUT_DTW
        return _read(self.folder(config) / name, _json)

    def history(self, config: Config) -> pd.DataFrame:
        return _read(self.folder(config) / run_files.HISTORY, pd.read_csv)

    def hinge(self, config: Config) -> pd.DataFrame | None:
        """Returns the run's hinge.csv, or None if the run has no alignment loss or an older release trained it."""
        path = self.folder(config) / _HINGE
        return _read(path, pd.read_csv) if path.exists() else None

    def level(self, config: Config) -> dict[str, float] | None:
        """Returns the run's level.json, or None if the data has no point labels or an older release trained the run."""
        path = self.folder(config) / _LEVEL
        return _read(path, _json) if path.exists() else None

    def trace(self, config: Config) -> Trace:
        return self._trace(self.folder(config) / "traces" / "final.npz")

    def traces_by_epoch(self, config: Config) -> dict[int, Trace]:
        paths = (self.folder(config) / "traces").glob("epoch*.npz")
        return dict(sorted((int(path.stem.removeprefix("epoch")), self._trace(path)) for path in paths))

    def _settings_of(self, job: Job) -> dict[str, Any]:
        """Returns the settings for the run's config.json.

        The data's fingerprint differs between methods only in the side that is padded, so it is computed once for each.
        """
        if (padding := job.windows["train"].pad_left) not in self._fingerprints:
            self._fingerprints[padding] = run.fingerprint(job)
        return run.settings_of(self._source, job, self._fingerprints[padding])

    def _present(self, folder: Path, outcome: Outcome) -> None:
        model, test = outcome.model, outcome.predictions["test"]
        _save(folder / "traces" / "final.npz", Trace(test.logits[self.excerpt.owner], test.marked[self.excerpt.owner]))
        if isinstance(model.config, PaperConfig):
            plain = dataclasses.replace(model, config=dataclasses.replace(model.config, segmentation="threshold"))
            metrics = {
                split: evaluate(*plain.decide(outcome.scores[split], one.windows))
                for split, one in outcome.inputs.items()
            }
            workdir.write_json(folder / _WITHOUT_DTW, outcome.metrics | metrics)
            if figures := diagnoses.level(outcome):
                workdir.write_json(folder / _LEVEL, figures)

    def _snapshots(self, job: Job, folder: Path) -> Callable[[State], None]:
        """Returns a watcher that scores the excerpt's series every few epochs. Only training.png uses those scores."""
        valid = job.feeds["valid"]

        def _watch(state: State) -> None:
            if epoch := _due(job, state):
                threshold, _ = best_threshold(*valid.windows.labelled_scores(valid.scores(state.params).window[:, 0]))
                model = job.model(dataclasses.replace(state, best_params=state.params, best_threshold=threshold))
                _, logits, marked, _ = model.predict(model.inputs([self.excerpt.series]))
                _save(folder / "traces" / f"epoch{epoch}.npz", Trace(logits[0], marked[0]))

        return _watch

    def _trace(self, path: Path) -> Trace:
        return _read(path, lambda path: Trace(**np.load(path)))


def _due(job: Job, state: State) -> int | None:
    """Returns the number of the epoch that has just ended, if that epoch is to be recorded, and else None.

    The first epoch is recorded, and then about one in each sixth of the training, but at least every tenth epoch.
    """
    epoch, every = len(state.history), min(max(job.loop.epochs // 6, 1), 10)
    return epoch if state.step == 0 and (epoch == 1 or epoch % every == 0) else None


def _hinge_record(job: Job, path: Path) -> Callable[[State], None]:
    def _watch(state: State) -> None:
        if epoch := _due(job, state):
            # A resumed run repeats the epochs since its last checkpoint.
            earlier = _read(path, pd.read_csv).query(f"epoch < {epoch}").to_dict("records") if path.exists() else []
            table = pd.DataFrame([*earlier, {"epoch": epoch} | diagnoses.hinge(job, state.params)])
            workdir.write_csv(path, table, "%.4g")

    return _watch


def _as_trained(config: _PlannedT) -> _PlannedT:
    return dataclasses.replace(config, segmentation="dtw") if isinstance(config, PaperConfig) else config


def _save(path: Path, trace: Trace) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez_compressed(file, logits=trace.logits, marked=trace.marked)


def _json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def _read(path: Path, reader: Callable[[Path], Any]) -> Any:
    try:
        return reader(path)
    except Exception as error:  # Each reader has errors of its own.
        raise InputError(f"{path} is missing or damaged. Delete its run's folder to train that run again.") from error

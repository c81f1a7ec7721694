"""A run from its data to its results. It trains into a folder, and resumes what that folder already holds."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wetas_jax import methods
from wetas_jax.base import run_files
from wetas_jax.base.output import write_text
from wetas_jax.base.settings import spec
from wetas_jax.base.version import VERSION
from wetas_jax.data.loading import load
from wetas_jax.data.media import features
from wetas_jax.data.series import Dataset
from wetas_jax.data.source import Dialect, Source
from wetas_jax.report.page import render
from wetas_jax.report.queue import Part, bounds
from wetas_jax.runs import querying, resumable, workdir
from wetas_jax.runs.familiarity import warn_if_doubted
from wetas_jax.runs.outcome import Outcome, offers_unlisted, outcome
from wetas_jax.runs.remembering import with_memories
from wetas_jax.runs.segment_table import part_of, to_csv
from wetas_jax.training import hosts
from wetas_jax.training.checkpoints import Record, Shelf
from wetas_jax.training.job import Job
from wetas_jax.training.model import Model
from wetas_jax.training.settings import Config
from wetas_jax.training.state import State

_LOG = logging.getLogger(__name__)
Presenter = Callable[[Path, Outcome], None]


class Finished(NamedTuple):
    folder: Path
    metrics: dict[str, Any]
    model: Model | None  # The saved model, or None if the run had finished before and was left as it is.


def run(
    source: Source,
    config: Config,
    folder: Path | None = None,
    checkpoint_seconds: float = 30,
    watch: Callable[[State], object] = lambda state: None,
) -> dict[str, Any]:
    """Does the work of `complete`, and returns the content of metrics.json."""
    return complete(source, config, folder, checkpoint_seconds, watch).metrics


def complete(
    source: Source,
    config: Config,
    folder: Path | None = None,
    checkpoint_seconds: float = 30,
    watch: Callable[[State], object] = lambda state: None,
) -> Finished:
    """Reads the data, trains, and writes the results.

    `watch` sees the state after each step. On SIGTERM or SIGINT the run saves and raises SystemExit.
    """
    source = querying.pinned(source, config, folder)
    job = make_job(read(source), config)
    job.describe(methods.method_of(config).title)
    settings = settings_of(source, job, fingerprint(job))
    hosts.require_agreement(workdir.identity(settings))
    folder = placed(settings, folder, f"{job.dataset.slug}-{config.design}-seed{config.seed}")
    return run_job(job, settings, folder, present, checkpoint_seconds, watch, in_full=True)


def placed(settings: dict[str, Any], folder: Path | None, name: str) -> Path:
    """Returns the run's folder, which by default begins with `name`, and adds the inputs' paths to the settings."""
    folder = folder or workdir.default_folder(name, settings)
    _LOG.info("The run's folder is %s", folder)
    inputs = [Path(settings[one]).expanduser().resolve() for one in run_files.INPUTS if settings[one]]
    settings["input_paths"] = [os.path.relpath(path, folder.resolve()) for path in inputs]
    return folder


def make_job(dataset: Dataset, config: Config) -> Job:
    return Job(dataset, methods.learner_of(config), config)


def read(source: Source, *, is_unlabelled: bool = False) -> Dataset:
    extract = features.for_training(source)
    return features.recorded(load(source, extract, is_unlabelled=is_unlabelled), extract)


def run_job(
    job: Job,
    settings: dict[str, Any],
    folder: Path,
    present: Presenter,
    checkpoint_seconds: float = 30,
    watch: Callable[[State], object] = lambda state: None,
    *,
    in_full: bool = False,
) -> Finished:
    """Trains a job in its folder, and writes the model, the files that `present` adds, and lastly metrics.json.

    With `in_full`, the outcome is complete, and the model that is saved learns from all of the user's data.
    """
    already_read = resumable.elect(folder)
    with contextlib.ExitStack() as stack:

        def _stored_metrics() -> Record | None:
            stack.enter_context(workdir.claim(folder, settings))
            return Record(workdir.read_metrics(folder), {}) if workdir.is_finished(folder) else None

        if stored := hosts.from_leader(_stored_metrics):
            _LOG.info("This run has finished already, and is left as it is. To train anew, use another --workdir.")
            return Finished(folder, stored.header, None)
        saved = hosts.from_leader(lambda: resumable.latest(folder, already_read))
        state = resumable.train(job, saved, folder, checkpoint_seconds, watch)
        model = with_memories(job, state, job.model(state)) if in_full else job.model(state)
        # A test split must be measured before the next job takes it in. Otherwise only that job needs measuring.
        result = outcome(job, state, model, settings, in_full=in_full) if job.dataset.splits["test"] else None
        if last := in_full and job.following(model):
            _LOG.info("The model to save now learns from all the data, in windows of %d rows.", last.dataset.window)
            saved = hosts.from_leader(lambda: Shelf(folder / run_files.FINAL).newest())
            state = resumable.train(last, saved, folder, checkpoint_seconds, watch, is_final=True)
            job, model = last, with_memories(last, state, last.model(state))
        if result and last:
            model, result = result.saving(model, job, state)
        else:
            result = result or outcome(job, state, model, settings, in_full=in_full)
            model = result.model
        warn_if_doubted(model)

        def _write() -> None:
            _write_model(folder, model, settings)
            present(folder, result)
            workdir.write_json(folder / run_files.METRICS, result.metrics)

        hosts.from_leader(_write)
        return Finished(folder, result.metrics, model)


def _write_model(folder: Path, model: Model, settings: dict[str, Any]) -> None:
    model.save(folder)
    used = dataclasses.asdict(model.config) | {"window": model.window}
    if chosen := {name: value for name, value in used.items() if value != settings[name]}:
        _LOG.debug("Training chose these settings: %s", ", ".join(f"{name}={value}" for name, value in chosen.items()))
    requested = {name: settings[name] for name in chosen}
    workdir.write_config(folder, settings | chosen | {"requested": requested, "decision": model.decision})


def fingerprint(job: Job) -> str:
    """Returns a digest of what training sees: the values, the places of the windows, and their labels."""
    digest = hashlib.sha256(json.dumps(job.dataset.columns).encode())
    for windows in job.windows.values():
        for array in (windows.start, windows.bags, *(series.values for series in windows.series)):
            digest.update(np.ascontiguousarray(array).data)
        for index, series in enumerate(windows.series):
            if series.incidents is not None and job.learner.cross_validates:  # It learns from the entries' ends too.
                digest.update(np.ascontiguousarray(series.incidents).data)
            if series.standing is not None:
                digest.update(str(index).encode() + series.standing.tobytes())
    if getattr(job.config, "supervision", None) == "points":
        digest.update(truth_digest(job.dataset).encode())
    return digest.hexdigest()


def truth_digest(dataset: Dataset) -> str:
    """Returns a digest of the point labels. Training on windows ignores them, but a run's metrics depend on them."""
    truth = [one.point_labels for split in dataset.splits.values() for one in split if one.point_labels is not None]
    return hashlib.sha256(b"".join(labels.tobytes() for labels in truth)).hexdigest()


def _details_digest(dataset: Dataset) -> str:
    """Returns a digest of what only the results show: the point labels, and the names and times of the series."""
    every = [one for split in dataset.splits.values() for one in split]
    spans = [(one.name, None if one.times is None else list(map(str, one.times[[0, -1]]))) for one in every]
    return hashlib.sha256(json.dumps([truth_digest(dataset), spans]).encode()).hexdigest()


def settings_of(source: Source, job: Job, data_fingerprint: str) -> dict[str, Any]:
    """Returns the content of config.json."""
    return {
        "version": VERSION,
        **source_settings(source, job.dataset),
        "design": job.config.design,
        **dataclasses.asdict(job.config),
        "simulated": job.dataset.simulated,
        "data_fingerprint": data_fingerprint,
        "details_fingerprint": _details_digest(job.dataset),
    }


def source_settings(source: Source, dataset: Dataset) -> dict[str, Any]:
    reading = dataclasses.asdict(source)
    dialect = {name: one for name, one in reading.pop("dialect").items() if spec(Dialect, name)} | reading.pop(
        "listing"
    )
    del reading["remote"]  # Its URL may hold a password.
    return reading | dialect | {"dataset": dataset.name, "window": dataset.window} | querying.settings_of(source.remote)


def present(folder: Path, outcome: Outcome) -> None:
    """Writes the files that people read: the segments, the unlisted anomalies and the report."""
    model, metrics = outcome.model, outcome.metrics
    parts = [part_of(model, outcome.inputs[split], one, split) for split, one in outcome.predictions.items()]
    tables = {part.split: part.table for part in parts}
    write_text(folder / run_files.SEGMENTS, to_csv(tables["test"] if "test" in tables else tables["valid"][:0]))
    if offers_unlisted(outcome):
        write_text(folder / run_files.UNLISTED, to_csv(_unlisted(parts)))
    title = methods.method_of(model.config).title
    page = render(metrics["dataset"], title, model, parts, metrics, outcome.history, outcome.footage)
    write_text(folder / run_files.REPORT, page)


def _unlisted(parts: list[Part]) -> pd.DataFrame:
    """Returns the segments of all splits that touch no anomalous window and no reviewed span, likeliest first."""
    found = [(part.table, bounds(part.prediction)) for part in parts]
    tables = [table[~(places.listed | places.reviewed).to_numpy()] for table, places in found]
    return pd.concat(tables).sort_values(["confidence", "score"], ascending=False, kind="stable")

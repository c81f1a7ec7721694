"""A run: trains into a folder, resuming what is there, and writes the results."""

import contextlib
import dataclasses
import hashlib
import importlib
import json
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wetas_jax import methods
from wetas_jax.base.output import write_text
from wetas_jax.base.version import VERSION
from wetas_jax.data.loading import load
from wetas_jax.data.media import features
from wetas_jax.data.series import Dataset
from wetas_jax.data.source import Source
from wetas_jax.runs import attribution, leader, presenting, querying, workdir
from wetas_jax.runs.outcome import Outcome, inputs_of, outcome
from wetas_jax.training import hosts, progress
from wetas_jax.training.checkpoints import Record, Shelf
from wetas_jax.training.job import Job
from wetas_jax.training.model import Model
from wetas_jax.training.settings import Config
from wetas_jax.training.state import State

_LOG = logging.getLogger(__name__)
Presenter = Callable[[Path, Outcome], None]


def run(
    source: Source,
    config: Config,
    folder: Path | None = None,
    checkpoint_seconds: float = 30,
    watch: Callable[[State], object] = lambda state: None,
) -> dict[str, Any]:
    """Returns the content of metrics.json. On SIGTERM or SIGINT it saves and raises SystemExit.

    `watch` sees the state after each step.
    """
    stored = hosts.from_any({workdir.stored_video_features(folder) or ""} - {""})
    source = querying.pinned(_with_stored_conversions(source, folder), config, folder)
    resumed = dataclasses.replace(source, video_features=source.video_features or min(stored, default=None))
    job, method = make_job(read(source, resumed), config), methods.method_of(config)
    job.describe(method.title)
    settings = settings_of(resumed if job.dataset.footage else source, job, fingerprint(job))
    identity = workdir.identity(settings)
    hosts.require_agreement(identity)
    folder = folder or Path("runs") / f"{job.dataset.slug}-{method.label}-seed{config.seed}-{identity[:6]}"
    _LOG.info("workdir: %s", folder)
    return run_job(job, settings, folder, presenting.present, checkpoint_seconds, watch, in_full=True)


def _with_stored_conversions(source: Source, folder: Path | None) -> Source:
    """Every process must call this together, since only one host may have the folder."""
    found: dict[str, Any] = {
        name: min(hosts.from_any({workdir.stored_conversion(folder, name) or ""} - {""}), default=None)
        for name in workdir.CONVERSIONS
        if getattr(source.dialect, name) is None
    }
    return dataclasses.replace(source, dialect=dataclasses.replace(source.dialect, **found))


def make_job(dataset: Dataset, config: Config) -> Job:
    return Job(dataset, methods.learner_of(config), config)


def read(source: Source, resumed: Source | None = None) -> Dataset:
    """If the source holds video, the features are those that `resumed` names."""
    dataset = load(source, extract := features.for_training(resumed or source))
    if dataset.footage and "spectra" not in dataset.reading:
        dataset.reading.update(extract.reading)
    return dataset


def run_job(
    job: Job,
    settings: dict[str, Any],
    folder: Path,
    present: Presenter,
    checkpoint_seconds: float = 30,
    watch: Callable[[State], object] = lambda state: None,
    *,
    in_full: bool = False,
) -> dict[str, Any]:
    """`present` adds its files to the folder. `in_full` gives it the training split too, and prepares attribution.

    metrics.json comes last, and so marks a finished run.
    """
    leader.elect(folder)
    with contextlib.ExitStack() as stack:

        def _open() -> Record | None:
            stack.enter_context(workdir.claim(folder, settings))
            return Shelf(folder / "checkpoints" / "latest").newest(set_aside=True)

        state = _train(job, hosts.from_leader(_open), folder, checkpoint_seconds, watch)
        model = job.model(state)
        inputs = inputs_of(job, model, with_training=in_full)
        if in_full:
            attribution.prepare(model, inputs["valid"])
        result = outcome(job, model, state, settings, inputs)

        def _write() -> None:
            _write_model(folder, result.model, settings)
            present(folder, result)
            workdir.write_json(folder / "metrics.json", result.metrics)

        hosts.from_leader(_write)
        return result.metrics


def fingerprint(job: Job) -> str:
    """Of the data, its instances and their labels."""
    digest = hashlib.sha256(json.dumps(job.dataset.columns).encode())
    for instances in job.instances.values():
        for array in (instances.start, instances.bags, *(series.values for series in instances.series)):
            digest.update(np.ascontiguousarray(array).data)
        for index, series in enumerate(instances.series):
            if series.standing is not None:
                digest.update(str(index).encode() + series.standing.tobytes())
    if getattr(job.config, "supervision", None) == "points":
        digest.update(truth_digest(job.dataset).encode())
    return digest.hexdigest()


def truth_digest(dataset: Dataset) -> str:
    """Training on windows ignores point labels, but a finished run's metrics do not."""
    truth = [one.point_labels for split in dataset.splits.values() for one in split if one.point_labels is not None]
    return hashlib.sha256(b"".join(labels.tobytes() for labels in truth)).hexdigest()


def settings_of(source: Source, job: Job, data_fingerprint: str) -> dict[str, Any]:
    """The content of config.json."""
    reading = dataclasses.asdict(source)
    dialect = reading.pop("dialect") | reading.pop("listing")
    del reading["remote"]  # Its URL may hold a password.
    return {
        "version": VERSION,
        **reading | dialect | {"dataset": job.dataset.name, "window": job.dataset.window},
        **querying.settings_of(source.remote),
        **dataclasses.asdict(job.config),
        "simulated": job.dataset.simulated,
        "data_fingerprint": data_fingerprint,
    }


def _train(
    job: Job, saved: Record | None, folder: Path, checkpoint_seconds: float, watch: Callable[[State], object]
) -> State:
    state = job.loop.initial_state()
    if saved:
        state = state.restored(saved)
        _LOG.info("resuming after epoch %d, step %d", len(state.history), state.step)
    job.loop.prepare(state)
    importlib.import_module("orbax.checkpoint")  # A slow import, made while XLA compiles.
    last_save, saved_best, pending = time.monotonic(), 0, False

    def _save() -> None:
        nonlocal last_save, saved_best, pending
        record = state.to_record()
        if not all(np.isfinite(array).all() for array in record.arrays.values()):
            job.loop.require_finite(np.nan, len(state.history))
        if pending:
            Shelf(folder / "checkpoints" / "latest").add(record)
        if state.best_epoch != saved_best and not job.loop.finished(state) and (model := job.provisional_model(state)):
            model.save(folder)
        if state.history:
            _write_history(folder, state)
        last_save, saved_best, pending = time.monotonic(), state.best_epoch, False

    with _caught_signals() as caught, progress.show(job.loop.epochs, job.loop.steps_per_epoch) as show:

        def _after_step(state: State) -> None:
            nonlocal pending
            pending = True
            show(state)
            watch(state)
            if hosts.is_leader() and time.monotonic() - last_save >= checkpoint_seconds:
                _save()

        job.loop.run(state, _after_step, lambda: bool(caught))
        hosts.from_leader(_save)
    if caught or not job.loop.finished(state):
        _LOG.info("Stopped in epoch %d and saved. The same command resumes.", len(state.history) + 1)
        raise SystemExit(128 + (caught[0] if caught else signal.SIGTERM))
    return state


@contextlib.contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """Collects SIGTERM and SIGINT, so that the loop can stop between two steps."""
    caught: list[int] = []
    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _write_history(folder: Path, state: State) -> None:
    write_text(folder / "history.csv", pd.DataFrame(state.history).to_csv(index=False, lineterminator="\n"))


def _write_model(folder: Path, model: Model, settings: dict[str, Any]) -> None:
    model.save(folder)
    chosen = {name: value for name, value in dataclasses.asdict(model.config).items() if value != settings[name]}
    if chosen:
        _LOG.info("chosen: %s", ", ".join(f"{name}={value}" for name, value in chosen.items()))
    requested = {name: settings[name] for name in chosen}
    workdir.write_config(folder, settings | chosen | {"requested": requested, "decision": model.decision})

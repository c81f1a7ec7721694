"""A run: trains into a folder, resuming what is there, and writes the results."""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import logging
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wetas_jax.config import Config
from wetas_jax.data.loading import load
from wetas_jax.data.source import Source
from wetas_jax.evaluation.metrics import NAMES, evaluate
from wetas_jax.features import VideoFeatures
from wetas_jax.output import write_text
from wetas_jax.report.page import render
from wetas_jax.segment_table import segment_table, to_csv
from wetas_jax.training import hosts, progress, workdir
from wetas_jax.training.checkpoints import Record, Shelf
from wetas_jax.training.job import Job
from wetas_jax.training.state import State

_LOG = logging.getLogger(__name__)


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
    video = VideoFeatures(source.resnet_weights)
    dataset = load(source, video)
    if dataset.reading.get("resnet_weights"):
        dataset.reading["resnet_digest"] = video.digest
    job = Job(dataset, config)
    job.describe()
    settings = _settings(source, config, job)
    identity = workdir.identity(settings)
    hosts.require_agreement(identity)
    name = re.sub(r"\W+", "_", job.dataset.name)
    folder = folder or Path("runs") / f"{name}-{config.preset}-seed{config.seed}-{identity[:6]}"
    _LOG.info("workdir: %s", folder)
    with contextlib.ExitStack() as stack:

        def _open() -> Record | None:
            stack.enter_context(workdir.claim(folder, settings))
            return Shelf(folder / "checkpoints" / "latest").newest(set_aside=True)

        state = _train(job, hosts.from_leader(_open), folder, checkpoint_seconds, watch)
        return _finish(job, state, folder, settings)


def _settings(source: Source, config: Config, job: Job) -> dict[str, Any]:
    fingerprint = hashlib.sha256(json.dumps(job.dataset.columns).encode())
    for instances in job.instances.values():
        for array in (instances.start, instances.bags, *(series.values for series in instances.series)):
            fingerprint.update(np.ascontiguousarray(array).data)
    reading = dataclasses.asdict(source)
    dialect = reading.pop("dialect")
    return {
        "version": importlib.metadata.version("wetas-jax"),
        **reading | dialect | {"dataset": job.dataset.name, "window": job.dataset.window},
        **dataclasses.asdict(job.config),
        "simulated": job.dataset.simulated,
        "data_fingerprint": fingerprint.hexdigest(),
    }


def _train(
    job: Job, saved: Record | None, folder: Path, checkpoint_seconds: float, watch: Callable[[State], object]
) -> State:
    state = job.loop.initial_state()
    if saved:
        state = state.restored(saved)
        _LOG.info("resuming after epoch %d, step %d", len(state.history), state.step)
    last_save, saved_best, pending = time.monotonic(), 0, False

    def _save() -> None:
        nonlocal last_save, saved_best, pending
        record = state.to_record()
        if not all(np.isfinite(array).all() for array in record.arrays.values()):
            job.loop.require_finite(np.nan, len(state.history))
        if pending:
            Shelf(folder / "checkpoints" / "latest").add(record)
        if state.best_epoch != saved_best and not job.learner.calibrates and not job.loop.finished(state):
            job.model(state).save(folder)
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


def _finish(job: Job, state: State, folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    model = job.model(state)
    feeds = {split: model.feed(job.dataset.splits[split]) for split in ("valid", "test") if job.dataset.splits[split]}
    predictions = {split: model.predict(feed) for split, feed in feeds.items()}
    metrics = {name: settings[name] for name in ("dataset", "simulated", "method", "preset", "seed")}
    metrics |= {
        "epochs": len(state.history),
        "best_epoch": state.best_epoch,
        "valid": None,
        "test": dict.fromkeys(NAMES),
    }
    metrics |= {split: evaluate(*prediction) for split, prediction in predictions.items()}

    def _write() -> None:
        model.save(folder)
        chosen = {name: value for name, value in dataclasses.asdict(model.config).items() if value != settings[name]}
        if chosen:
            _LOG.info("chosen: %s", ", ".join(f"{name}={value}" for name, value in chosen.items()))
        workdir.write_config(
            folder,
            settings | chosen | {"requested": {name: settings[name] for name in chosen}, "decision": model.decision},
        )
        split = list(feeds)[-1]
        table = segment_table(model, feeds[split], predictions[split])
        write_text(folder / "segments.csv", to_csv(table if split == "test" else table[:0]))
        page = render(job.dataset.name, model, predictions[split], table, metrics, state.history, split)
        write_text(folder / "report.html", page)
        workdir.write_json(folder / "metrics.json", metrics)
        _LOG.info("report: %s", folder / "report.html")

    hosts.from_leader(_write)
    return metrics

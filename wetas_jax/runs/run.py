"""A run: trains into a folder, resuming what is there, and writes the results."""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wetas_jax import methods
from wetas_jax.base.output import write_text
from wetas_jax.data.loading import load
from wetas_jax.data.series import Dataset
from wetas_jax.data.source import Source
from wetas_jax.evaluation.metrics import NAMES, evaluate, floor, point_truth
from wetas_jax.evaluation.reliability import doubt
from wetas_jax.runs import attribution, workdir
from wetas_jax.runs.familiarity import warn_if_unfamiliar
from wetas_jax.runs.features import VideoFeatures
from wetas_jax.runs.segment_table import segment_table, to_csv
from wetas_jax.training import hosts, progress
from wetas_jax.training.checkpoints import Record, Shelf
from wetas_jax.training.job import Job
from wetas_jax.training.learner import Inputs, Scores
from wetas_jax.training.model import Model, Prediction
from wetas_jax.training.settings import Config
from wetas_jax.training.state import State

_LOG = logging.getLogger(__name__)
_NEEDED_LATER = ("orbax.checkpoint", "wetas_jax.report.page")  # Slow imports, made while XLA compiles.


class Outcome(NamedTuple):
    """A finished run. Its dictionaries hold the validation split, and the test split if there is one."""

    model: Model
    inputs: dict[str, Inputs]
    scores: dict[str, Scores]
    predictions: dict[str, Prediction]
    metrics: dict[str, Any]
    history: list[dict[str, Any]]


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
    job, method = make_job(read(source), config), methods.method_of(config)
    job.describe(method.title)
    settings = settings_of(source, job, fingerprint(job))
    identity = workdir.identity(settings)
    hosts.require_agreement(identity)
    folder = folder or Path("runs") / f"{job.dataset.slug}-{method.label}-seed{config.seed}-{identity[:6]}"
    _LOG.info("workdir: %s", folder)
    return run_job(job, settings, folder, _write_report, checkpoint_seconds, watch, attribution.prepare)


def make_job(dataset: Dataset, config: Config) -> Job:
    return Job(dataset, methods.learner_of(config), config)


def read(source: Source) -> Dataset:
    video = VideoFeatures(source.resnet_weights)
    dataset = load(source, video)
    if dataset.reading.get("resnet_weights"):
        dataset.reading["resnet_digest"] = video.digest
    return dataset


def run_job(
    job: Job,
    settings: dict[str, Any],
    folder: Path,
    present: Callable[[Path, Outcome], None],
    checkpoint_seconds: float = 30,
    watch: Callable[[State], object] = lambda state: None,
    expect: Callable[[Model, Inputs], None] = lambda model, inputs: None,
) -> dict[str, Any]:
    """`present` adds its files to the folder, and `expect` may prepare that.

    metrics.json comes last, and so marks a finished run.
    """
    with contextlib.ExitStack() as stack:

        def _open() -> Record | None:
            stack.enter_context(workdir.claim(folder, settings))
            return Shelf(folder / "checkpoints" / "latest").newest(set_aside=True)

        state = _train(job, hosts.from_leader(_open), folder, checkpoint_seconds, watch)
        model = job.model(state)
        expect(model, job.feeds["valid"].inputs)
        outcome = _evaluate(job, model, state, settings)

        def _write() -> None:
            _write_model(folder, outcome.model, settings)
            present(folder, outcome)
            workdir.write_json(folder / "metrics.json", outcome.metrics)

        hosts.from_leader(_write)
        return outcome.metrics


def fingerprint(job: Job) -> str:
    """Of the data, its instances and their labels."""
    digest = hashlib.sha256(json.dumps(job.dataset.columns).encode())
    for instances in job.instances.values():
        for array in (instances.start, instances.bags, *(series.values for series in instances.series)):
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def truth_digest(dataset: Dataset) -> str:
    """Training ignores point labels, but a finished run's metrics do not."""
    truth = [one.point_labels for split in dataset.splits.values() for one in split if one.point_labels is not None]
    return hashlib.sha256(b"".join(labels.tobytes() for labels in truth)).hexdigest()


def settings_of(source: Source, job: Job, data_fingerprint: str) -> dict[str, Any]:
    """The content of config.json."""
    reading = dataclasses.asdict(source)
    dialect = reading.pop("dialect") | reading.pop("listing")
    return {
        "version": importlib.metadata.version("wetas-jax"),
        **reading | dialect | {"dataset": job.dataset.name, "window": job.dataset.window},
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
    for module in (*_NEEDED_LATER, *(["sklearn.metrics"] if point_truth(job.instances["valid"]) else [])):
        importlib.import_module(module)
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


def _evaluate(job: Job, model: Model, state: State, settings: dict[str, Any]) -> Outcome:
    inputs = {"valid": job.feeds["valid"].inputs}
    if test := job.dataset.splits["test"]:
        warn_if_unfamiliar(model, test)
        inputs["test"] = model.inputs(test)
    scores = {split: model.scores(one) for split, one in inputs.items()}
    predictions = {split: model.decide(scores[split], one.instances) for split, one in inputs.items()}
    metrics = {name: settings[name] for name in ("dataset", "simulated", "method", "preset", "seed")}
    reason = doubt(inputs["valid"].instances, predictions["valid"].marked, predictions["valid"].flagged)
    if reason:
        _LOG.warning("Do not rely on this model: %s", reason)
    metrics |= {
        "reliable": reason is None,
        "doubt": reason,
        "epochs": len(state.history),
        "best_epoch": state.best_epoch,
        "valid": None,
        "test": dict.fromkeys(NAMES) | floor(model.learner.instances([])),
    }
    metrics |= {split: evaluate(*one) | floor(one.instances) for split, one in predictions.items()}
    return Outcome(model, inputs, scores, predictions, metrics, state.history)


def _write_model(folder: Path, model: Model, settings: dict[str, Any]) -> None:
    model.save(folder)
    chosen = {name: value for name, value in dataclasses.asdict(model.config).items() if value != settings[name]}
    if chosen:
        _LOG.info("chosen: %s", ", ".join(f"{name}={value}" for name, value in chosen.items()))
    requested = {name: settings[name] for name in chosen}
    workdir.write_config(folder, settings | chosen | {"requested": requested, "decision": model.decision})


def _write_report(folder: Path, outcome: Outcome) -> None:
    from wetas_jax.report.page import render  # Matplotlib is slow to import.

    model, inputs, _, predictions, metrics, history = outcome
    split = list(inputs)[-1]
    table = segment_table(model, inputs[split], predictions[split])
    write_text(folder / "segments.csv", to_csv(table if split == "test" else table[:0]))
    page = render(
        metrics["dataset"],
        methods.method_of(model.config).title,
        model,
        predictions[split],
        table,
        metrics,
        history,
        split,
    )
    write_text(folder / "report.html", page)
    _LOG.info("report: %s", folder / "report.html")

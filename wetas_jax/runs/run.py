"""A run from its data to its results. It trains into a folder, and resumes what that folder already holds."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from wetas_jax import methods
from wetas_jax.base import run_files
from wetas_jax.data.loading import load
from wetas_jax.data.media import features
from wetas_jax.data.series import Dataset
from wetas_jax.data.source import Source
from wetas_jax.runs import leader, presenting, querying, workdir
from wetas_jax.runs.description import fingerprint, settings_of, truth_digest
from wetas_jax.runs.outcome import Outcome, outcome
from wetas_jax.runs.resumable import train as _train
from wetas_jax.training import hosts
from wetas_jax.training.checkpoints import Record
from wetas_jax.training.job import Job
from wetas_jax.training.model import Model
from wetas_jax.training.settings import Config
from wetas_jax.training.state import State

__all__ = [
    "Outcome",
    "Presenter",
    "complete",
    "fingerprint",
    "make_job",
    "read",
    "run",
    "run_job",
    "settings_of",
    "truth_digest",
]

_LOG = logging.getLogger(__name__)
Presenter = Callable[[Path, Outcome], None]


def run(
    source: Source,
    config: Config,
    folder: Path | None = None,
    checkpoint_seconds: float = 30,
    watch: Callable[[State], object] = lambda state: None,
) -> dict[str, Any]:
    """Does the work of `complete`, and returns the content of metrics.json."""
    return complete(source, config, folder, checkpoint_seconds, watch)[1].metrics


def complete(
    source: Source,
    config: Config,
    folder: Path | None = None,
    checkpoint_seconds: float = 30,
    watch: Callable[[State], object] = lambda state: None,
) -> tuple[Path, Outcome]:
    """Reads the data, trains, writes the results, and returns the run's folder and its outcome.

    `watch` sees the state after each step. On SIGTERM or SIGINT the run saves and raises SystemExit.
    """
    source = querying.pinned(source, config, folder)
    job = make_job(read(source), config)
    job.describe(methods.method_of(config).title)
    settings = settings_of(source, job, fingerprint(job))
    identity = workdir.identity(settings)
    hosts.require_agreement(identity)
    folder = folder or Path("runs") / f"{job.dataset.slug}-{config.design}-seed{config.seed}-{identity[:6]}"
    _LOG.info("The run's folder is %s", folder)
    return folder, run_job(job, settings, folder, presenting.present, checkpoint_seconds, watch, in_full=True)


def make_job(dataset: Dataset, config: Config) -> Job:
    return Job(dataset, methods.learner_of(config), config)


def read(source: Source) -> Dataset:
    extract = features.for_training(source)
    return features.recorded(load(source, extract), extract)


def run_job(
    job: Job,
    settings: dict[str, Any],
    folder: Path,
    present: Presenter,
    checkpoint_seconds: float = 30,
    watch: Callable[[State], object] = lambda state: None,
    *,
    in_full: bool = False,
) -> Outcome:
    """Trains a job in its folder, and writes the model, the files that `present` adds, and lastly metrics.json.

    With `in_full`, the outcome covers the training split too.
    """
    already_read = leader.elect(folder)
    with contextlib.ExitStack() as stack:

        def _open() -> Record | None:
            stack.enter_context(workdir.claim(folder, settings))
            return leader.latest(folder, already_read)

        state = _train(job, hosts.from_leader(_open), folder, checkpoint_seconds, watch)
        result = outcome(job, state, settings, in_full=in_full)

        def _write() -> None:
            _write_model(folder, result.model, settings)
            present(folder, result)
            workdir.write_json(folder / run_files.METRICS, result.metrics)

        hosts.from_leader(_write)
        return result


def _write_model(folder: Path, model: Model, settings: dict[str, Any]) -> None:
    model.save(folder)
    chosen = {name: value for name, value in dataclasses.asdict(model.config).items() if value != settings[name]}
    if chosen:
        _LOG.debug("Training chose these settings: %s", ", ".join(f"{name}={value}" for name, value in chosen.items()))
    requested = {name: settings[name] for name in chosen}
    workdir.write_config(folder, settings | chosen | {"requested": requested, "decision": model.decision})

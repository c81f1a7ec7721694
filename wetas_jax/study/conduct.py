"""Trains the runs that a table still lacks, then writes it."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path

import filelock

from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import defaults
from wetas_jax.data.loading import PUBLISHED
from wetas_jax.data.source import Source
from wetas_jax.methods import METHODS
from wetas_jax.runs import run
from wetas_jax.runs.workdir import BusyError
from wetas_jax.study import detection, outputs, plans
from wetas_jax.study.outputs import Study
from wetas_jax.study.runs import Planned, Runs

_LOG = logging.getLogger(__name__)


def conduct(
    table: str, source: Source, protocol: plans.Protocol, folder: Path | None, show: Callable[[str], None]
) -> None:
    """Trains a table's missing runs, writes the table to `folder`, and passes its Markdown to `show`.

    A run that fails does not stop the others. An InputError names it after the table is written.
    """
    if idle := [
        flag
        for flag in protocol.overrides
        if not any(flag in defaults(m.config) for m in METHODS if m.preset == "paper")
    ]:
        raise InputError(f"--{idle[0]} belongs to the fast preset, so only the tables suite and labels take it.")
    if table == "video" and source.name in ("ghl_sim", *PUBLISHED):
        raise InputError("The video table needs clips. Pass --data and --labels, or --dataset=subway.")
    name = plans.settings_name(table, source.name)
    rows, reference = plans.rows(table, protocol, name), protocol.config(plans.WETAS, name)
    for row in rows:  # Refuses a bad setting before anything is read.
        protocol.config(row, name)
    dataset = run.read(source)
    if not dataset.splits["test"]:
        raise InputError("The experiments need a test split. Give --shares a third share above 0.")
    if table == "video":
        detection.require_frame_labels(dataset)
    folder = folder or Path("runs", f"{dataset.slug}-experiments")
    _LOG.info("The runs and the table go to %s.", folder)
    try:
        (folder / "runs").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {folder} as --workdir: {error.strerror}.") from error
    study = Study(table, protocol, dataset, source.name, rows, Runs(source, dataset, reference, folder / "runs"))
    failures = _train(study) if protocol.train else []
    with filelock.FileLock(folder / ".lock"):  # The job that finishes last must also write last.
        show(outputs.write(_with_finished_rows(study), folder))
    if failures:
        raise InputError(f"{len(failures)} run(s) failed and are missing from the table. The first was {failures[0]}")


def _with_finished_rows(study: Study) -> Study:
    """Returns the study with every row added that has results. --rows limits only what is trained, not the table."""

    def _has_results(row: plans.Row) -> bool:
        try:
            return any(map(study.runs.finished, study.planned(row)))
        except InputError:  # One of the flags does not suit this row, so the row has no runs.
            return False

    every = plans.every_row(study.table, study.protocol, study.name)
    return dataclasses.replace(study, rows=[row for row in every if row in study.rows or _has_results(row)])


def _train(study: Study) -> list[str]:
    """Trains this job's share of the unfinished runs, and returns a message for each that failed.

    WETAS comes first, since every other row is compared with it.
    """
    rows = sorted(study.rows, key=lambda row: (row != plans.WETAS, "segmentation" in row.changes))
    wanted: dict[Path, tuple[str, Planned]] = {}
    for row in rows:
        for config in study.planned(row):
            wanted.setdefault(study.runs.folder(config), (f"{row.key}, seed {config.seed}", config))
    share, failures = list(wanted.items())[study.protocol.share()], []
    for number, (folder, (label, config)) in enumerate(share, 1):
        if study.runs.finished(config):
            continue
        _LOG.info("Run %d of %d: %s (%s)", number, len(share), label, folder.name)
        try:
            study.runs.train(config)
        except BusyError:
            _LOG.info("This run is skipped, because another job is training it.")
        except InputError as error:
            _LOG.warning("%s", error)
            failures.append(f"{label}: {error}")
    return failures

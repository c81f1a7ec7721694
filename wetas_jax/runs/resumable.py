"""Finds the checkpoint from which a run resumes, and runs the training loop so that it can stop at any step."""

import contextlib
import importlib
import logging
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from rich import progress
from rich.console import Console

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.runs import workdir
from wetas_jax.training import hosts
from wetas_jax.training.checkpoints import DamagedError, Record, Shelf
from wetas_jax.training.job import Job
from wetas_jax.training.state import State, progress_of, training_losses

_LOG = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 5
# The ranks of what a host has in the folder. An unreadable run outranks an empty folder, so that its error is seen.
_NOTHING = 0
_SETTINGS = 1
_UNREADABLE = 2
_CHECKPOINT = 3


def train(
    job: Job,
    saved: Record | None,
    folder: Path,
    checkpoint_seconds: float,
    watch: Callable[[State], object],
    *,
    is_final: bool = False,
) -> State:
    """Trains to the end from the `saved` state, or from the start. On SIGTERM or SIGINT it saves and exits.

    The training that `is_final` follows another in the folder, and leaves that one's history alone.
    """
    state = job.loop.initial_state()
    if saved:
        from wetas_jax.stored.migration import migrate

        saved, shapes = migrate(saved, folder), {name: one.shape for name, one in state.to_record().arrays.items()}
        if any(one.shape != shapes[name] for name, one in saved.arrays.items() if name.startswith("params/")):
            _LOG.info("The saved run began before the networks saw their clues, so it starts again.")
        elif not job.loop.finished(state := state.restored(saved)):
            _LOG.info("The saved run is resuming in epoch %d, after step %d.", len(state.history) + 1, state.step)
    job.loop.prepare(state)
    importlib.import_module("orbax.checkpoint")  # This import is slow, so it is made while XLA compiles.
    last_save, pending = time.monotonic(), False

    def _save() -> None:
        nonlocal last_save, pending
        record = state.to_record()
        if not all(np.isfinite(array).all() for array in record.arrays.values()):
            job.loop.require_finite(np.nan, len(state.history))
        if pending:
            Shelf(folder / (run_files.FINAL if is_final else run_files.LATEST)).add(record)
        if state.history and not is_final:
            workdir.write_csv(folder / run_files.HISTORY, pd.DataFrame(state.history))
        last_save, pending = time.monotonic(), False

    with _caught_signals() as caught, _progress(job.loop.epochs, job.loop.steps_per_epoch) as show:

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
        _LOG.info("Training stopped in epoch %d and was saved. The same command resumes it.", len(state.history) + 1)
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


@contextlib.contextmanager
def _progress(epochs: int, steps_per_epoch: int) -> Iterator[Callable[[State], None]]:
    """Yields the function to call after each step. It shows a bar on a terminal, and occasional lines in a log."""
    console = Console(stderr=True)
    columns = (
        progress.BarColumn(20),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}"),
    )
    last_line = -float("inf")
    with progress.Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=4) as bar:
        task = bar.add_task("compiling", total=epochs * steps_per_epoch)

        def _update(state: State) -> None:
            nonlocal last_line
            done, text = len(state.history), f"epoch 0/{epochs}"
            if state.history:
                row = state.history[-1]
                loss = sum(training_losses(row).values())
                text = f"epoch {done}/{epochs}  loss {loss:.3f}  validation window F1 {row['valid_instance_f1']:.3f}"
            bar.update(task, completed=done * steps_per_epoch + state.step, description=text)
            due = done == epochs or time.monotonic() - last_line > _SECONDS_BETWEEN_LINES
            if not console.is_terminal and state.step == 0 and due:
                _LOG.info("%s", text)
                last_line = time.monotonic()

        yield _update


class Checkpoint(NamedTuple):
    number: int
    record: Record


def elect(folder: Path) -> Checkpoint | None:
    """Makes the process whose copy of the folder has come furthest the leader. Every process must call this together.

    The leader is the process that holds the run's folder. After a restart, the hosts may be numbered differently.
    It gets back the checkpoint that it read for the election, and passes it on to `latest`.
    """
    if jax.process_count() == 1:
        return None
    rank, saved = _examined(folder)
    hosts.elect([rank, *(progress_of(saved.record) if saved else (0, 0))])
    place = f"{socket.gethostname()}:{folder.absolute()} (process {jax.process_index()})"
    record = hosts.from_leader(lambda: Record({"place": place, "is_new": rank == _NOTHING}, {}))
    assert record
    news = "No host has this run yet, so it starts anew. " * record.header["is_new"]
    _LOG.info("%sThe run's folder is %s", news, record.header["place"])
    return saved if hosts.is_leader() else None


def latest(folder: Path, already_read: Checkpoint | None) -> Record | None:
    """Returns the state from which the run resumes, and sets damaged checkpoints aside. The folder must be locked.

    The election came before the lock, so its checkpoint serves only if the folder has no later one, whole or damaged.
    """
    shelf = Shelf(folder / run_files.LATEST)
    if already_read and shelf.numbers()[:1] == [already_read.number]:
        return already_read.record
    return shelf.newest()


def _examined(folder: Path) -> tuple[int, Checkpoint | None]:
    """Returns the rank of this host's copy of the folder, and its newest whole checkpoint."""
    try:
        numbers = (shelf := Shelf(folder / run_files.LATEST)).numbers()
        for number in numbers:
            with contextlib.suppress(DamagedError):
                return _CHECKPOINT, Checkpoint(number, shelf.read(number))
        return _UNREADABLE if numbers else _SETTINGS if (folder / run_files.CONFIG).exists() else _NOTHING, None
    except (InputError, OSError):
        return _UNREADABLE, None

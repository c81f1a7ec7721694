"""Finds the leader, the process that holds a run's folder. After a restart, the hosts may be numbered differently."""

import contextlib
import logging
import socket
from pathlib import Path
from typing import NamedTuple

import jax

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.training import hosts
from wetas_jax.training.checkpoints import DamagedError, Record, Shelf, read_record
from wetas_jax.training.state import progress_of

_LOG = logging.getLogger(__name__)
# The ranks of what a host has in the folder. An unreadable run outranks an empty folder, so that its error is seen.
_NOTHING = 0
_SETTINGS = 1
_UNREADABLE = 2
_CHECKPOINT = 3


class Checkpoint(NamedTuple):
    number: int
    record: Record


def elect(folder: Path) -> Checkpoint | None:
    """Makes the process whose copy of the folder has come furthest the leader. Every process must call this together.

    The leader gets back the checkpoint that it read for the election, and passes it on to `latest`.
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
    return shelf.newest(set_aside=True)


def _examined(folder: Path) -> tuple[int, Checkpoint | None]:
    """Returns the rank of this host's copy of the folder, and its newest whole checkpoint."""
    try:
        numbers = (shelf := Shelf(folder / run_files.LATEST)).numbers()
        for number in numbers:
            with contextlib.suppress(DamagedError):
                return _CHECKPOINT, Checkpoint(number, read_record(shelf.folder / str(number)))
        return _UNREADABLE if numbers else _SETTINGS if (folder / run_files.CONFIG).exists() else _NOTHING, None
    except (InputError, OSError):
        return _UNREADABLE, None

"""Tries each back end in a child process, where it may be wrong, crash or hang without harm."""

import json
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wetas_dtw import _timings
from wetas_dtw._timings import Timing
from wetas_dtw.check import cases, processes

CHILD = (sys.executable, "-m", "wetas_dtw.check.child")
_START_SECONDS = 120  # The time limit for the child that only starts JAX.


class Trial(NamedTuple):
    """The outcome of one child process."""

    notes: list[dict[str, Any]]
    failure: str | None  # What went wrong, and in which case. None if the child passed.
    output: str = ""  # The end of what a failed child printed.

    @property
    def verdict(self) -> str:
        problems = [f"skipped: {note['problem']}" for note in self.notes if "problem" in note]
        return f"FAILED: {self.failure}" if self.failure else next(iter(problems), "passed")

    @property
    def errors(self) -> tuple[float, ...]:
        """The largest error of the value and that of the alignment, over all cases."""
        return tuple(map(max, zip(*(note["errors"] for note in self.notes if "errors" in note), strict=True)))

    @property
    def timings(self) -> list[Timing]:
        """The measured times. The list is empty if the back end failed."""
        rows = [note["timing"] for note in self.notes if "timing" in note and not self.failure]
        return [Timing(name, moves, tuple(shape), seconds) for name, moves, shape, seconds in rows]


def probe(seconds: float) -> Trial:
    """Starts JAX in a child process. The trial's only note describes the device and lists the back ends."""
    return _run([], min(seconds, _START_SECONDS))


def prepare(folder: Path, awkward: Sequence[cases.Case], timed: Sequence[cases.Case]) -> Path:
    """Writes the cases and their right results into a folder, and returns the request that `attempt` takes."""
    for index, case in enumerate(awkward):
        np.savez(folder / f"{index}.npz", allow_pickle=False, **cases.reference(case))
    listed = [*((case, False) for case in awkward), *((case, True) for case in timed)]
    (request := folder / "request.json").write_text(json.dumps(listed), encoding="utf-8")
    return request


def attempt(backend: str, device: Mapping[str, Any], request: Path, seconds: float) -> Trial:
    """Checks and times one back end. `device` is the note that `probe` gave."""
    if problem := device["backends"][backend]:
        return Trial([{"problem": problem}], None)
    return _run([str(request), backend], seconds)


def remember(device: Mapping[str, Any], results: Iterable[Trial]) -> Path:
    """Stores the results for `auto`, and returns the file."""
    return _timings.remember(device["identity"], [one for trial in results for one in trial.timings])


def _run(arguments: Sequence[str], seconds: float) -> Trial:
    with tempfile.TemporaryDirectory(prefix="wetas-check-") as folder:
        (notes := Path(folder, "notes")).touch()
        failure, output = processes.run([*CHILD, str(notes), *arguments], seconds)
        found = [json.loads(line) for line in notes.read_text(encoding="utf-8").split("\n")[:-1]]
    trial, where = Trial(found, None), [f" on {note['case']}" for note in found if "case" in note]
    if not failure and not (found and found[-1].get("done")):
        failure = "ended early"
    if not failure and trial.errors and not cases.agrees(*trial.errors):
        failure = "wrong"
    return Trial(found, failure + "".join(where[-1:]), output) if failure else trial

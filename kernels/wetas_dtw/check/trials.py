"""Runs each back end in a child process, which may be wrong, crash or hang without harm."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wetas_dtw._timings import Timing
from wetas_dtw.check import cases

CHILD = (sys.executable, "-m", "wetas_dtw.check.child")
_LAST_LINES = 12
# A host of a TPU pod waits for all the others when JAX starts, unless these settings tell it that it is a slice of its
# own with one chip. Some have an older and a newer name. Other devices ignore them.
_ALONE_ON_A_TPU = {
    "TPU_PROCESS_BOUNDS": "1,1,1",
    "TPU_HOST_BOUNDS": "1,1,1",
    "TPU_CHIPS_PER_PROCESS_BOUNDS": "1,1,1",
    "TPU_CHIPS_PER_HOST_BOUNDS": "1,1,1",
    "TPU_PROCESS_ADDRESSES": "localhost:8476",
    "TPU_PROCESS_PORT": "8476",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "CLOUD_TPU_TASK_ID": "0",
}
_START_SECONDS = 120  # The time limit for the child that only starts JAX.


class Trial(NamedTuple):
    """The outcome of one child process."""

    notes: list[dict[str, Any]]
    failure: str | None  # What went wrong, and in which case. None if the child passed.
    output: str = ""  # The end of what a failed child printed.

    @property
    def errors(self) -> tuple[float, ...]:
        """The largest error of the value and that of the alignment, over all cases."""
        return tuple(map(max, zip(*(note["errors"] for note in self.notes if "errors" in note), strict=True)))

    @property
    def timings(self) -> list[Timing]:
        """The measured times. The list is empty if the back end failed."""
        rows = [note["timing"] for note in self.notes if "timing" in note and not self.failure]
        return [Timing(name, moves, tuple(shape), seconds) for name, moves, shape, seconds in rows]


class Trials:
    def __init__(self, folder: Path, seconds: float) -> None:
        self._request, self._seconds = folder / "request.json", seconds

    def prepare(self, awkward: Sequence[cases.Case], timed: Sequence[cases.Case]) -> None:
        for index, case in enumerate(awkward):
            np.savez(self._request.with_name(f"{index}.npz"), allow_pickle=False, **cases.reference(case))
        request = [*((case, False) for case in awkward), *((case, True) for case in timed)]
        self._request.write_text(json.dumps(request), encoding="utf-8")

    def run(self, *backend: str) -> Trial:
        """Runs a child process on a back end. Without one, the trial has a single note, which describes the device."""
        seconds = self._seconds if backend else min(self._seconds, _START_SECONDS)
        with tempfile.TemporaryDirectory(dir=self._request.parent) as folder:
            (notes := Path(folder, "notes")).touch()
            with (output := Path(folder, "output")).open("wb") as file:
                command = [*CHILD, str(self._request), str(notes), *backend]
                child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=_alone())
                status = self._wait(child, seconds)
            found = [json.loads(line) for line in notes.read_text(encoding="utf-8").split("\n")[:-1]]
            printed = "\n".join(output.read_text(encoding="utf-8", errors="replace").splitlines()[-_LAST_LINES:])
        trial, where = Trial(found, None), [f" on {note['case']}" for note in found if "case" in note]
        if status is None:
            failure = f"no result in {seconds:g} s"
        elif status or not (found and found[-1].get("done")):
            failure = f"crashed ({signal.strsignal(-status) if status < 0 else f'status {status}'})"
        elif trial.errors and not cases.agrees(*trial.errors):
            failure = "wrong"
        else:
            return trial
        return Trial(found, failure + "".join(where[-1:]), printed)

    def _wait(self, child: subprocess.Popen, seconds: float) -> int | None:
        try:
            return child.wait(seconds)
        except subprocess.TimeoutExpired:
            return None
        finally:
            child.kill()
            with contextlib.suppress(subprocess.TimeoutExpired):  # A process that is stuck in a driver may never end.
                child.wait(10)


def _alone() -> dict[str, str]:
    """Returns the environment for a child that must not wait for other hosts. It uses the first visible TPU chip."""
    chip = (os.environ.get("TPU_VISIBLE_CHIPS") or os.environ.get("TPU_VISIBLE_DEVICES") or "0").split(",")[0]
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("MEGASCALE_")}
    return inherited | _ALONE_ON_A_TPU | {"TPU_VISIBLE_CHIPS": chip, "TPU_VISIBLE_DEVICES": chip}


@contextlib.contextmanager
def trials(seconds: float) -> Iterator[Trials]:
    with tempfile.TemporaryDirectory(prefix="wetas-check-") as folder:
        yield Trials(Path(folder), seconds)

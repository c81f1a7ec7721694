"""Runs a child process that may crash or hang without harm."""

import contextlib
import os
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from typing import NamedTuple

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


class Ending(NamedTuple):
    failure: str | None  # None if the child exited with the status 0.
    output: str  # The end of what it printed.


def run(command: Sequence[str], seconds: float) -> Ending:
    """Runs a command that waits for no other host, and kills it after so many seconds."""
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as file:
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=_alone())
        status = _wait(child, seconds)
        file.seek(0)
        output = "\n".join(file.read().splitlines()[-_LAST_LINES:])
    if status is None:
        return Ending(f"no result in {seconds:.3g} s", output)
    cause = signal.strsignal(-status) if status < 0 else f"status {status}"
    return Ending(f"crashed ({cause})" if status else None, output)


def _wait(child: subprocess.Popen, seconds: float) -> int | None:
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

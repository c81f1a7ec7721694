"""Runs the project's commands on simulated data, as a user would."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="wetas-benchmark-") as folder:
        yield Path(folder)


def measured(*arguments: str, cache: Path | None = None) -> dict[str, float]:
    """The seconds and the peak memory of `python ARGUMENTS`."""
    start, environment = time.perf_counter(), os.environ | ({"WETAS_CACHE": str(cache)} if cache else {})
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, env=environment) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), arguments)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": round(time.perf_counter() - start, 1), "peak_gb": round(peak / 1e9, 2)}


def simulated_log(rows: int, channels: int, spacing: int, seed: int = 0) -> np.ndarray:
    """Noise with a shift of one channel about every `spacing` rows. The last column is the label."""
    rng = np.random.default_rng(seed)
    table = rng.standard_normal((rows, channels + 1), np.float32)
    table[:, -1] = 0
    for start in rng.integers(rows, size=rows // spacing):
        span = slice(start, start + spacing // 50)
        table[span, rng.integers(channels)] += 6
        table[span, -1] = 1
    return table

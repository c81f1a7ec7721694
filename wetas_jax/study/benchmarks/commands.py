"""Runs the project's commands on simulated data, as a user would."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from wetas_jax.base.paths import existing
from wetas_jax.study.benchmarks.options import Options

_CALL = (
    "import pathlib, pkgutil, sys; _, name, result, *arguments = sys.argv;"
    "pathlib.Path(result).write_text(str(pkgutil.resolve_name(name)(*arguments)))"
)


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="wetas-benchmark-") as folder:
        yield Path(folder)


def installations(options: Options) -> dict[str, str]:
    """The Python of each installation to measure, by the name that its figures get."""
    return {"this": sys.executable} | ({"other": str(existing(options.against))} if options.against else {})


def measured(*arguments: str, cache: Path | None = None, python: str = sys.executable) -> dict[str, float]:
    """The seconds and the peak memory of `python ARGUMENTS`. It imports what is installed, and nothing from here."""
    start, environment = time.perf_counter(), os.environ | ({"WETAS_CACHE": str(cache)} if cache else {})
    with subprocess.Popen([python, "-P", *arguments], stdout=subprocess.DEVNULL, env=environment) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), arguments)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": round(time.perf_counter() - start, 1), "peak_gb": round(peak / 1e9, 2)}


def in_child(
    function: Callable[..., float], *arguments: object, cache: Path | None = None
) -> tuple[float, dict[str, float]]:
    """Returns the result of a function, which gets its arguments as text, and its own process's `measured` figures."""
    with scratch() as folder:
        name, result = f"{function.__module__}:{function.__name__}", folder / "result"
        figures = measured("-c", _CALL, name, str(result), *map(str, arguments), cache=cache)
        return float(result.read_text()), figures


def simulated_log(rows: int, channels: int, spacing: int, seed: int = 0, length: int | None = None) -> np.ndarray:
    """Noise with a shift of one channel about every `spacing` rows. The last column is the label."""
    rng = np.random.default_rng(seed)
    table = rng.standard_normal((rows, channels + 1), np.float32)
    table[:, -1] = 0
    for start in rng.integers(rows, size=rows // spacing):
        span = slice(start, start + (length or spacing // 50))
        table[span, rng.integers(channels)] += 6
        table[span, -1] = 1
    return table

"""Measures `predict` on long files, and the report that it writes."""

import shutil
import statistics
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.base.extras import optional
from wetas_jax.study.benchmarks.commands import installations, measured, scratch, simulated_log
from wetas_jax.study.benchmarks.options import Options

_BLOCK = 100_000
_SPACING = 2000  # The rows between two anomalies in training, on average.
_ROUNDS = 5


class Case(NamedTuple):
    channels: int
    window: int
    spacing: int  # The rows between two anomalies in the new data, on average.
    length: int  # The rows in an anomaly.


WIDE = Case(channels=20, window=500, spacing=2000, length=40)
_CASES = {"20 channels": WIDE, "4 channels, with an anomaly every 200 rows": Case(4, 100, spacing=200, length=10)}


def measure_predict(options: Options) -> dict[str, Any]:
    """Time and memory of `predict` on long CSV files with times.

    Each installation trains a model of its own, and its first prediction fills its compilation cache.
    """
    results: dict[str, Any] = {}
    for title, case in _CASES.items():
        with scratch() as folder:
            data, pythons = folder / "new.csv", installations(options)
            runs = {name: trained(folder / name, case, python) for name, python in pythons.items()}
            for blocks, names in ((range(1), pythons), (range(1, 100), pythons), (range(100, 300), ["this"])):
                write_log(data, blocks, case)
                results.setdefault(title, {})[f"{blocks.stop * _BLOCK} rows"] = {
                    name: measured("-m", "wetas_jax.predict", runs[name], f"--input={data}", python=pythons[name])
                    for name in names
                }
    return results


def trained(folder: Path, case: Case, python: str = sys.executable) -> str:
    """The --workdir flag of a new model."""
    folder.mkdir(exist_ok=True)
    write_log(data := folder / "train.csv", range(1), case._replace(spacing=_SPACING))
    flags = [f"--data={data}", "--label_column=label", f"--window={case.window}", f"--workdir={folder / 'run'}"]
    measured("-m", "wetas_jax.train", *flags, python=python)
    return flags[-1]


def write_log(path: Path, blocks: range, case: Case) -> None:
    """Adds these blocks of rows to the file."""
    with path.open("ab") as file:
        for block in blocks:
            log = simulated_log(_BLOCK, case.channels, case.spacing, block, case.length).round(3)
            columns = {"time": np.datetime64("2025-01-01T00:00:00") + np.arange(block * _BLOCK, (block + 1) * _BLOCK)}
            columns |= {f"sensor{i}": log[:, i] for i in range(case.channels)} | {"label": log[:, -1]}
            pyarrow.csv.write_csv(pa.table(columns), file, pyarrow.csv.WriteOptions(include_header=block == 0))


def measure_report(options: Options) -> dict[str, Any]:
    """The size of the report on a million rows, and the time that it takes to open in Chromium."""
    playwright = optional("playwright.sync_api", "bench", "This")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        raise InputError("This benchmark needs Chromium on the PATH.")
    with scratch() as folder, playwright.sync_playwright() as driver:
        write_log(data := folder / "new.csv", range(10), WIDE)
        report, seconds = folder / run_files.REPORT, []
        result = measured("-m", "wetas_jax.predict", trained(folder, WIDE), f"--input={data}", f"--report={report}")
        browser = driver.chromium.launch(executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND"])
        for _ in range(_ROUNDS):
            page, start = browser.new_context(offline=True).new_page(), time.perf_counter()
            page.goto(report.as_uri())
            page.wait_for_selector("body[data-ready]")
            seconds.append(time.perf_counter() - start)
        megabytes = round(report.stat().st_size / 1e6, 1)
    return result | {"megabytes": megabytes, "seconds_to_open": round(statistics.median(seconds), 2)}

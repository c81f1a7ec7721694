"""The size of the report on a million rows, and the time that it takes to open in Chromium."""

import shutil
import statistics
import time
from typing import Any

from playwright.sync_api import sync_playwright

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.study.benchmarks.commands import measured, scratch
from wetas_jax.study.benchmarks.options import Options
from wetas_jax.study.benchmarks.predict import WIDE, trained, write_log

_ROUNDS = 5


def measure(options: Options) -> dict[str, Any]:
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        raise InputError("This benchmark needs Chromium on the PATH.")
    with scratch() as folder, sync_playwright() as driver:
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

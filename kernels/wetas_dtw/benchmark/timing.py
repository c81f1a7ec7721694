"""Times functions side by side, and prints the figures."""

import contextlib
import ctypes
import gc
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

from wetas_dtw import _memory


def interleaved(functions: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Returns each function's median seconds per call. They take turns, so a busy moment slows them all alike."""
    samples: dict[Any, list[float]] = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            turn: list[float] = []
            end = time.perf_counter() + 0.04  # That is long enough for the previous function's threads to go to sleep.
            while (start := time.perf_counter()) < end or not turn:
                function()
                turn.append(time.perf_counter() - start)
            samples[name].append(statistics.median(turn))
    return {name: statistics.median(times) for name, times in samples.items()}


def peak_growth(function: Callable[[], Any]) -> float | None:
    """Returns the MB by which a call raises the resident memory, or None where the system cannot tell."""

    with contextlib.suppress(OSError, AttributeError):
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets this process's high-water mark.
        before = _megabytes("VmRSS")
        function()
        return max(0.0, _megabytes("VmHWM") - before)
    return None


def peak_memory() -> float | None:
    """Returns this process's peak resident memory in MB, or None where the system cannot tell."""
    with contextlib.suppress(OSError):
        return _megabytes("VmHWM")
    return None


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def memory() -> float:
    """Returns the bytes that JAX's default device has, or infinity where the system cannot tell."""
    with contextlib.suppress(AttributeError, ValueError):
        return _memory.device_limit() or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return float("inf")


def cores() -> int:
    """Returns the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return {
        "device": jax.devices()[0].device_kind,
        "processor": processor,
        "cores": cores(),
        "jax": jax.__version__,
    }


def table(rows: list[dict[str, Any]]) -> str:
    def _text(value: Any) -> str:
        if isinstance(value, list):
            return " x ".join(map(str, value))
        if isinstance(value, float):
            return f"{value:.0f}" if value >= 100 else f"{value:.5g}" if value < 0 else f"{value:.3g}"
        return "-" if value is None else str(value)

    cells = [list(rows[0]), *([_text(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)

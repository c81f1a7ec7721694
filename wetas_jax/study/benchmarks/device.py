"""The first trial of a device: it checks and times soft-DTW, times the paper's step, and trains both presets.

Each part runs in a process of its own, so a crash or a hang loses that part alone. The parts that matter most come
first, since those that the time limit leaves no room for are not run. All data is simulated.
"""

import csv
import importlib.util
import json
import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from wetas_dtw.check import cases, processes, trials
from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.study.benchmarks.commands import scratch, simulated_log
from wetas_jax.study.benchmarks.options import Options

_LOG = logging.getLogger(__name__)
Part = dict[str, Any]  # Its `result` is "passed", or begins with "FAILED", "skipped" or "not run".
# Each rival's module, and the suites in which it competes. Those that can use a GPU come first.
RIVALS = {
    "pysdtw": ("pysdtw", ["standard"]),
    "torchdtw": ("torchdtw", ["hard"]),
    "dDTW": ("ddtw", ["standard"]),
    "ott-jax": ("ott", ["standard"]),
    "numba": ("numba", ["segment"]),
    "tslearn": ("tslearn", ["standard"]),
    "aeon": ("aeon", ["pairs"]),
    "dtaidistance": ("dtaidistance", ["pairs"]),
}
_LONGEST_SHARE = 1 / 3  # No part may take more than this share of the time limit.
_SMALL_CASES = (cases.Case("segment", (4, 3, 6), holes=True),)
_SMALL_NETWORK = {"hidden_size": 32, "output_size": 8, "n_layers": 1, "label_length": 4}


def measure_device(options: Options) -> Iterator[dict[str, Any]]:
    """Yields the figures so far, after each part."""
    jax.config.update("jax_platforms", "cpu")  # This process must leave the device to its children.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # A child shares it with the rivals.
    with scratch() as folder:
        trial = _Trial(options, folder)
        parts: dict[str, Part] = {}
        for name, part in trial.parts():
            _LOG.info("%s: %s", name, part["result"])
            parts[name] = part
            yield {
                "machine": trial.device["machine"] | trial.device["identity"],
                "small": options.small,
                "seconds": round(trial.elapsed()),
                "failed": [one for one in parts if parts[one]["result"].startswith("FAILED") and one not in RIVALS],
                "parts": parts,
            }


class _Trial:
    def __init__(self, options: Options, folder: Path) -> None:
        self._options, self._folder, self._start = options, folder, time.monotonic()
        if (probe := trials.probe(options.seconds)).failure:
            raise InputError(f"JAX could not start on this device: {probe.failure}. It printed:\n{probe.output}")
        (self.device,) = probe.notes
        if self.device["warning"]:
            _LOG.warning("%s", self.device["warning"])

    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def parts(self) -> Iterator[tuple[str, Part]]:
        checked: dict[str, trials.Trial] = {}
        yield from self._checks(checked)
        passed = [name for name, trial in checked.items() if trial.verdict == "passed"]
        backend = "scan" if any(trial.failure for trial in checked.values()) else "auto"
        settings = {"dtw_backend": backend} | (_SMALL_NETWORK if self._options.small else {})
        yield (
            "kernels",
            self._timed("kernels", names=["segment", "standard", "hard"], backends=passed or ["scan"], rivals=[]),
        )
        yield "pairs", self._timed("kernels", names=["pairs"], backends=[backend], rivals=[])
        yield "step", self._timed("step", settings=settings)
        yield "train fast", self._trained("fast", {"dtw_backend": backend})
        yield "train paper", self._trained("paper", {"epochs": 3} | settings)
        for name, (module, suites) in RIVALS.items():
            if importlib.util.find_spec(module):
                yield name, self._timed("kernels", names=suites, backends=[backend], rivals=[name])
            else:
                yield name, {"result": "skipped: it is not installed"}

    def _checks(self, checked: dict[str, trials.Trial]) -> Iterator[tuple[str, Part]]:
        """Does the work of `wetas_dtw.check`, and puts each back end's outcome into `checked`."""
        small = self._options.small
        request = trials.prepare(self._folder, *((_SMALL_CASES, ()) if small else (cases.AWKWARD, cases.TIMED)))
        for name in self.device["backends"]:
            checked[name] = trial = trials.attempt(name, self.device, request, self._allowance())
            figures = dict(zip(("value_error", "alignment_error"), map(_finite, trial.errors), strict=False))
            times = [{"moves": one.moves, "shape": one.shape, "ms": 1000 * one.seconds} for one in trial.timings]
            yield f"check {name}", {"result": trial.verdict} | figures | _given(times=times, output=trial.output)
        if not small:
            try:
                trials.remember(self.device, checked.values())
            except OSError as error:
                _LOG.warning("The result of the check could not be saved for later commands: %s", error)

    def _timed(self, part: str, **arguments: Any) -> Part:
        target, given = self._folder / "figures.json", json.dumps(arguments | {"small": self._options.small})
        outcome = self._run(["-m", f"{__package__}.device_parts", str(target), part, given])
        if outcome["result"] != "passed":
            return outcome
        figures = json.loads(target.read_text(encoding="utf-8"), parse_constant=lambda _: None)
        rows = [row for name in arguments.get("names", ()) for row in figures[name]]
        if wrong := sorted({row["name"] for row in rows if not row["agrees"]}):
            outcome["result"] = f"FAILED: the results of {', '.join(wrong)} differ"
        if set(arguments.get("rivals", ())) - {row["name"] for row in rows}:
            outcome["result"] = "FAILED: it could not run"
        return outcome | figures

    def _trained(self, preset: str, settings: dict[str, Any]) -> Part:
        """Trains on the simulated plant, or in the small form on a short simulated log."""
        run = self._folder / preset
        if self._options.small:
            np.save(log := self._folder / "log.npy", simulated_log(6000, 3, 400))
            settings = {"data": log, "label_column": -1, "window": 100, "epochs": 1} | settings
        flags = [f"--{name}={value}" for name, value in (settings | {"preset": preset, "workdir": run}).items()]
        if (outcome := self._run(["-m", "wetas_jax.train", *flags]))["result"] != "passed":
            return outcome
        history = csv.DictReader((run / run_files.HISTORY).read_text(encoding="utf-8").splitlines())
        return {
            "result": "passed",
            "seconds": outcome["seconds"],
            "losses": [float(row["classification_loss"]) + float(row["alignment_loss"]) for row in history],
            "test_f1": json.loads((run / run_files.METRICS).read_text(encoding="utf-8"))["test"]["f1"],
        }

    def _run(self, arguments: Sequence[str]) -> Part:
        if (seconds := self._allowance()) < 1:
            return {"result": "not run: the time limit, --seconds, was reached"}
        start = self.elapsed()
        failure, output = processes.run([sys.executable, "-P", *arguments], seconds)
        result = f"FAILED: {failure}" if failure else "passed"
        return {"result": result, "seconds": round(self.elapsed() - start, 1)} | _given(output=output)

    def _allowance(self) -> float:
        """Returns the seconds that the next part may take."""
        return max(0, min(self._options.seconds * _LONGEST_SHARE, self._options.seconds - self.elapsed()))


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value}


def _finite(number: float) -> float | None:
    """Returns None for infinity, which JSON cannot hold."""
    return number if np.isfinite(number) else None

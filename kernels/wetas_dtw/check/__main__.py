"""Checks every soft-DTW back end on the device that JAX finds, and times those that pass.

Each back end runs in a process of its own, and is compared with the scan back end in float64 on the CPU. The times are
saved for this device and version. From then on, backend="auto" uses the GPU or TPU kernel only where it passed and was
the fastest. The output is Markdown, which you can paste into a bug report. On a TPU pod, run the check on any one host;
it uses one chip of that host. The exit status is 1 if a back end failed.
"""

import argparse
import platform
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax

from wetas_dtw import _backends, _timings
from wetas_dtw.benchmark.timing import table
from wetas_dtw.check import cases, trials


def check(seconds: float) -> int:
    if (probe := trials.probe(seconds)).failure:
        print(f"JAX could not start on this device: {probe.failure}. Is another program using it?")
        print(_quoted(probe.output))
        return 1
    (device,), results = probe.notes, {}
    facts = device["identity"] | {"python": platform.python_version(), "system": platform.platform()}
    print("; ".join(f"{name}: {value}" for name, value in facts.items()), flush=True)
    if device["warning"]:
        print(f"\n{device['warning']}")
    with tempfile.TemporaryDirectory(prefix="wetas-check-") as folder:
        request = trials.prepare(Path(folder), cases.AWKWARD, cases.TIMED)
        for name, problem in device["backends"].items():
            if not problem:
                print(f"checking {name}", file=sys.stderr, flush=True)
            results[name] = trials.attempt(name, device, request, seconds)
    timings = [one for trial in results.values() for one in trial.timings]
    print(f"\n{_verdicts(results)}\n\nMilliseconds for a value and its gradient:\n\n{_times(timings)}")
    for name, trial in results.items():
        if trial.output:
            print(f"\n{name} printed:\n{_quoted(trial.output)}")
    try:
        print(f"\nThe result is saved in {trials.remember(device, results.values())}")
    except OSError as error:
        print(f"\nThe result could not be saved: {error}. Set WETAS_CACHE to a folder that can be written.")
        return 1
    return int(any(trial.failure for trial in results.values()))


def _verdicts(results: Mapping[str, trials.Trial]) -> str:
    rows = []
    for name, trial in results.items():
        value, alignment = trial.errors or (None, None)
        rows.append({"back end": name, "result": trial.verdict, "value error": value, "alignment error": alignment})
    return table(rows)


def _times(timings: Sequence[_timings.Timing]) -> str:
    rows, names = [], [name for name in _backends.BACKENDS if any(one.backend == name for one in timings)]
    for moves, shape, *_ in cases.TIMED:
        own = {one.backend: 1000 * one.seconds for one in timings if (one.moves, one.shape) == (moves, shape)}
        times = {name: own.get(name) for name in names}
        rows.append({"moves": moves, "shape": list(shape), **times, "fastest": _timings.fastest(timings, moves, shape)})
    return table(rows)


def _quoted(output: str) -> str:
    return "\n" + "\n".join(f"    {line}" for line in output.splitlines())


def main() -> int:
    parser = argparse.ArgumentParser("python -m wetas_dtw.check", description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="the time limit for each back end (default: 600)")
    if not 0 < (seconds := parser.parse_args().seconds) <= 86_400:
        parser.error("--seconds must be above 0 and at most 86400")
    jax.config.update("jax_platforms", "cpu")  # This process must leave the device to its children.
    try:
        return check(seconds)
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())

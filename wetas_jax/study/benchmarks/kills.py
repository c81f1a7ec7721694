"""Kills a run again and again, and compares its end with that of a run left alone."""

import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wetas_jax.base import run_files
from wetas_jax.study.benchmarks.commands import scratch, simulated_log
from wetas_jax.study.benchmarks.options import Options
from wetas_jax.training.checkpoints import Shelf

_FLAGS = {
    "paper": ["--hidden_size=64", "--n_layers=2", "--label_length=4", "--learning_rate=0.003"],
    "fast": [],
}


def measure_kills(options: Options) -> dict[str, Any]:
    results = {}
    with scratch() as folder:
        np.save(folder / "log.npy", simulated_log(20_000, 3, 400))
        for preset, flags in _FLAGS.items():
            data = [
                f"--data={folder / 'log.npy'}",
                "--label_column=-1",
                "--window=100",
                f"--epochs={2 * options.kills + 2}",
            ]
            command = [sys.executable, "-m", "wetas_jax.train", f"--preset={preset}", *data, *flags]
            calm, troubled = folder / f"{preset}-calm", folder / f"{preset}-killed"
            counts = kill_repeatedly(command, troubled, options.kills)
            for workdir in (calm, troubled):
                subprocess.run([*command, f"--workdir={workdir}"], check=True, capture_output=True)
            results[preset] = counts | {"identical": same_outcome(calm, troubled)}
    return results


def kill_repeatedly(command: Sequence[str], workdir: Path, kills: int) -> dict[str, int]:
    """Saves after every step, so that many kills land in a save."""
    rng, latest = np.random.default_rng(0), Shelf(workdir / run_files.LATEST)
    command, counts = [*command, f"--workdir={workdir}"], {"kills": 0, "mid_save": 0}
    for _ in range(kills):
        before = latest.numbers()
        with subprocess.Popen(
            [*command, "--checkpoint_seconds=0"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as process:
            while process.poll() is None and latest.numbers() == before:
                time.sleep(0.02)
            time.sleep(rng.uniform(0, 0.6))
            counts["kills"] += process.poll() is None
            process.kill()
        counts["mid_save"] += any(workdir.glob("checkpoints/*/partial"))
    return counts


def same_outcome(first: Path, second: Path) -> bool:
    """Whether the weights, the thresholds, the history and the segments are equal to the last bit."""
    one, other = (Shelf(run / run_files.BEST).newest() for run in (first, second))
    assert one and other
    weights = one.header == other.header and all(
        np.array_equal(a, other.arrays[name]) for name, a in one.arrays.items()
    )
    return weights and all(
        (first / n).read_bytes() == (second / n).read_bytes()
        for n in (run_files.SEGMENTS, run_files.HISTORY, run_files.METRICS)
    )

"""The real GHL loader and the paper preset, on 48 full-size simulated files."""

from typing import Any

from wetas_jax.study.benchmarks.commands import measured, scratch
from wetas_jax.study.benchmarks.options import Options

_LOAD = (
    "import sys; from wetas_jax.data.loading import load; from wetas_jax.data.source import Source;"
    "load(Source('ghl', sys.argv[1]), None)"
)


def measure(options: Options) -> dict[str, Any]:
    with scratch() as folder:
        data, cache = folder / "files", folder / "cache"
        measured("-m", "wetas_jax.simulate", f"--output={data}")
        train = (
            "-m",
            "wetas_jax.train",
            "--dataset=ghl",
            f"--data={data}",
            "--epochs=1",
            f"--workdir={folder / 'run'}",
        )
        return {
            "files_gb": round(sum(path.stat().st_size for path in data.iterdir()) / 1e9, 2),
            "prepare": measured("-c", _LOAD, str(data), cache=cache),
            "prepare again": measured("-c", _LOAD, str(data), cache=cache),
            "one epoch of the paper preset, with its report": measured(*train, cache=cache),
        }

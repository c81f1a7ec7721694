"""Measures training and prediction on this machine, and prints JSON.

wetas benchmark --what=device     the first trial of a GPU or a TPU: checks and times soft-DTW, and trains both presets
wetas benchmark --what=step       the paper's training step, beside PyTorch (extra `bench`)
wetas benchmark --what=predict    predicting on 10 and 30 million simulated rows, with 20 channels and with 4
wetas benchmark --what=start      the first run on the simulated plant, with an empty cache
wetas benchmark --what=report     the report on a million simulated rows, in Chromium (extra `bench`)
wetas benchmark --what=scale      training at 1 and 10 times the size of SMD-19, simulated
wetas benchmark --what=ghl        the GHL loader on 48 full-size simulated files
wetas benchmark --what=video      the features of simulated video (extra `video`)
wetas benchmark --what=sound      reading an hour of simulated sound (extra `signals`)
wetas benchmark --what=kills      resuming after SIGKILL at random moments
wetas benchmark --what=stream     a stream's speed and memory, and a watcher that is killed, on simulated data
wetas benchmark --what=operation  a simulated year of a changing fleet, and the delivery of events under kills
wetas benchmark --what=alerts --workdir=RUN --data=FOLDER
                                  how early a stream opens each segment, and how many it cancels
wetas benchmark --what=channels --workdir=RUN --data=SMD
                                  how well the channels named for each segment match SMD's interpretation labels
"""

import importlib
import json
from pathlib import Path
from typing import Any

from wetas_jax import cli
from wetas_jax.base.errors import InputError
from wetas_jax.base.output import write_text
from wetas_jax.base.targets import require_free
from wetas_jax.study.benchmarks.options import MODULES, Options


def main() -> None:
    options = Options(**cli.given(Options))
    if options.what is None:
        raise InputError("Pass --what to say what to measure. --help lists the choices.")
    target = Path(options.json).expanduser() if options.json else None
    if target and (target.is_dir() or not target.parent.is_dir()):
        raise InputError(f"Cannot write {target}. Give --json a file in a folder that exists.")
    require_free([target] if target else [])
    if not 1 <= options.seconds <= 86_400:
        raise InputError("--seconds must be from 1 to 86400.")

    try:
        module = importlib.import_module(f"wetas_jax.study.benchmarks.{MODULES[options.what]}")
    except ModuleNotFoundError as error:
        raise InputError(f"This needs {error.name}. In the checkout, run: pip install '.[bench]'") from error
    measure = getattr(module, f"measure_{options.what}")
    for figures in measure(options) if options.what == "device" else [_with_machine(measure(options))]:
        text = json.dumps(figures, indent=2)
        if target:
            write_text(target, f"{text}\n")
    print(text)
    if figures.get("failed"):
        raise InputError(f"These parts failed: {', '.join(figures['failed'])}. The figures hold what each printed.")


def _with_machine(figures: dict[str, Any]) -> dict[str, Any]:
    from wetas_dtw.benchmark.timing import machine

    return {"machine": machine()} | figures


def command() -> None:
    cli.define("Options", Options)
    cli.run(main, __doc__)


if __name__ == "__main__":
    command()

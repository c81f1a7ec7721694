"""Measures training and prediction on this machine, and prints JSON.

python -m wetas_jax.benchmark --what=step       the paper's training step, beside PyTorch (extra `bench`)
python -m wetas_jax.benchmark --what=predict    1 and 10 million simulated rows of 20 channels
python -m wetas_jax.benchmark --what=scale      training at 1 and 10 times the size of SMD-19, simulated
python -m wetas_jax.benchmark --what=ghl        the GHL loader on 48 full-size simulated files
python -m wetas_jax.benchmark --what=kills      resuming after SIGKILL at random moments
python -m wetas_jax.benchmark --what=channels --workdir=RUN --data=SMD
                                                the named channels against SMD's interpretation labels
"""

import importlib
import json

from wetas_dtw.benchmark.timing import machine
from wetas_jax import cli
from wetas_jax.benchmark.options import Options
from wetas_jax.errors import InputError


def main() -> None:
    options = Options(**cli.given(Options))
    if options.what is None:
        raise InputError("Pass --what. See --help.")
    try:
        module = importlib.import_module(f"wetas_jax.benchmark.{options.what}")
    except ModuleNotFoundError as error:
        raise InputError(f"This benchmark needs {error.name}. In the checkout, run: pip install '.[bench]'") from error
    print(json.dumps({"machine": machine()} | module.measure(options), indent=2))


if __name__ == "__main__":
    cli.define("Options", Options)
    cli.run(main, __doc__)

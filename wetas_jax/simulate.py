"""Writes runs of the simulated plant as CSV files in GHL's original format.

  wetas simulate --output=plant --files=2

The default, 48 files, takes about 1 GB. The data is simulated, and is not GHL.
"""

import dataclasses
from pathlib import Path

from wetas_jax import cli
from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import setting


@dataclasses.dataclass(frozen=True)
class _Options:
    output: str | None = setting(None, "The folder to write to.")
    files: int = setting(48, "How many files to write, one for each run of the plant, from 1 to 1000. Default: 48.")
    seconds: int = setting(200_001, "The seconds that each file covers, from 1,000 to 10,000,000. Default: 200,001.")


def main() -> None:
    options = _Options(**cli.given(_Options))
    if not options.output or not 1 <= options.files <= 1000 or not 1000 <= options.seconds <= 10_000_000:
        raise InputError("Pass --output=FOLDER, with --files from 1 to 1000 and --seconds from 1,000 to 10,000,000.")

    from wetas_jax.data.datasets import ghl_sim

    for index in range(options.files):
        print(ghl_sim.write(Path(options.output).expanduser(), index, options.files, options.seconds))


def command() -> None:
    cli.define("Options", _Options)
    cli.run(main, __doc__)


if __name__ == "__main__":
    command()

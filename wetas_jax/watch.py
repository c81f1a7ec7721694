"""Follows a growing log with a trained model, and prints a line of JSON for each event.

  wetas watch --workdir=RUN --input=pump.csv --state=pump.state
  logger | wetas watch --workdir=RUN --input=- --series=pump-2

An "open" event says that an anomaly seems to have begun. A "close" with the same id later gives its final start and
end, or a "cancel" takes it back. A file is read from its start and followed until the watcher is stopped. On standard
input, the watcher ends with the input.
"""

import dataclasses
from pathlib import Path

from wetas_jax import cli
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.base.settings import setting
from wetas_jax.data.source import Dialect
from wetas_jax.training.settings import Sensitivity


@dataclasses.dataclass(frozen=True)
class _Options:
    workdir: str | None = setting(None, "A run's folder, or one that Segmenter.save wrote.")
    input: str | None = setting(
        None, "A file of CSV or JSON lines, which may grow and be rotated; - is standard input."
    )
    series: str | None = setting(None, "The name of the input's series, which selects its norm. Default: the file's.")
    state: str | None = setting(None, "A file in which the watcher keeps its state, and from which it resumes.")
    silence: str | None = setting(None, "Warn of a series without rows for this long, such as 5min. Default: a gap.")


def main() -> None:
    options = _Options(**cli.given(_Options))
    if not (options.workdir and options.input):
        raise InputError("Pass --workdir, the folder of a run, and --input, the log to follow. See --help.")
    workdir, path = existing(options.workdir), None if options.input == "-" else existing(options.input)
    sensitivity = Sensitivity(**cli.given(Sensitivity)).sensitivity
    if path and not path.is_file():
        raise InputError(f"{path} is not a plain file. Name one log, or pipe the rows in and pass --input=-.")

    from wetas_jax.data.cells.durations import duration
    from wetas_jax.live.watcher import Options, Watcher
    from wetas_jax.runs.opening import open_model
    from wetas_jax.training import hosts

    if (silence := duration(options.silence) if options.silence else None) is None and options.silence:
        raise InputError(f"--silence is {options.silence!r}; give a duration such as 90s, 15min or 1h.")
    hosts.keep_compiled_programs()
    state = Path(options.state).expanduser() if options.state else None
    model = open_model(workdir).at_sensitivity(sensitivity)
    Watcher(model, Dialect(**cli.given(Dialect)), Options(path, options.series, state, silence)).run()


def command() -> None:
    cli.define("Options", _Options)
    cli.define("Options", Sensitivity)
    cli.define("Reading files", Dialect, without=("tag_column", "value_column", "sheet", "counters"))
    cli.run(main, __doc__)


if __name__ == "__main__":
    command()

"""Follows a growing log or a Prometheus server with a trained model, and prints a line of JSON for each event.

  wetas watch --workdir=RUN --input=pump.csv --state=pump.state
  logger | wetas watch --workdir=RUN --input=- --series=pump-2
  wetas watch --workdir=RUN --prometheus=http://localhost:9090 --state=hosts.state --listen=9464

An "open" event says that an anomaly seems to have begun. A "close" with the same id later gives its final start and
end, or a "cancel" takes it back. A file is read from its start and followed until the watcher is stopped. On standard
input, the watcher ends with the input.
"""

import dataclasses
import re
from pathlib import Path

from wetas_jax import cli
from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import setting
from wetas_jax.base.targets import require_free
from wetas_jax.data.source import Dialect, Remote
from wetas_jax.training.settings import Sensitivity


@dataclasses.dataclass(frozen=True)
class _Options:
    workdir: str | None = setting(None, "A run's folder, or one that Segmenter.save wrote.")
    input: str | None = setting(
        None, "A file of CSV or JSON lines, which may grow and be rotated; - is standard input."
    )
    series: str | None = setting(
        None,
        "The name of the input's series. If training had a series of that name, its normal values apply. "
        "Default: the file's name.",
    )
    state: str | None = setting(None, "A file in which the watcher keeps its state, and from which it resumes.")
    silence: str | None = setting(
        None,
        "Warn if a series has no new row for this long, such as 5min. "
        "Default: as long as it takes to count as a gap in the data.",
    )
    listen: str | None = setting(None, "Serve /metrics at HOST:PORT. With a port alone, only this machine can connect.")


def main() -> None:
    options = _Options(**cli.given(_Options))
    workdir, path, remote = cli.given_input(options.workdir, options.input, "the log to follow")
    listen = None if options.listen is None else _address(options.listen)
    sensitivity = Sensitivity(**cli.given(Sensitivity)).sensitivity
    if path and not path.is_file():
        raise InputError(f"{path} is not a plain file. Name one log, or pipe the rows in and pass --input=-.")
    state = Path(options.state).expanduser() if options.state else None
    require_free([state] if state else [], [path], workdir)

    from wetas_jax.data.cells.durations import duration
    from wetas_jax.live.watcher import Options, Watcher
    from wetas_jax.runs.opening import open_model
    from wetas_jax.training import hosts

    if (silence := duration(options.silence) if options.silence else None) is None and options.silence:
        raise InputError(f"--silence is {options.silence!r}; give a duration such as 90s, 15min or 1h.")
    hosts.keep_compiled_programs()
    model = open_model(workdir).at_sensitivity(sensitivity)
    chosen = Options(path=path, series=options.series, state=state, silence=silence, remote=remote, listen=listen)
    Watcher(model, Dialect(**cli.given(Dialect)), chosen).run()


def _address(text: str) -> tuple[str, int]:
    """Returns the host and the port in --listen. The default host is loopback, since the metrics have no password."""
    found = re.fullmatch(r"(?:(?:\[(.+)\]|([^:/\s]*)):)?([0-9]{1,5})", text.strip())
    if not found or int(found[3]) > 65535:
        raise InputError(f"--listen is {text!r}; give a port such as 9464, or a host and a port such as 0.0.0.0:9464.")
    return found[1] or found[2] or "127.0.0.1", int(found[3])


def command() -> None:
    cli.define("Options", _Options)
    cli.define("Options", Sensitivity)
    cli.define("Prometheus", Remote)
    cli.define("Reading files", Dialect, without=("tag_column", "value_column", "sheet", "counters"))
    cli.run(main, __doc__)


if __name__ == "__main__":
    command()

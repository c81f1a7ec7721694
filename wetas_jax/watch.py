"""Follows a growing log or a Prometheus server with a trained model, and prints a line of JSON for each event.

  wetas watch --workdir=RUN --input=pump.csv --state=pump.state --alertmanager=http://localhost:9093
  logger | wetas watch --workdir=RUN --input=- --series=pump-2
  wetas watch --workdir=RUN --prometheus=http://localhost:9090 --state=hosts.state --listen=9464

An "open" event says that an anomaly seems to have begun. A "close" with the same id later gives its final start and
end, or a "cancel" takes it back. A "trouble" says that the watcher cannot judge a series, until its "recovered".
A file is read from its start and followed until the watcher is stopped, but of its history only what is still going on
is sent. On standard input, the watcher ends with the input. A new model takes over the state of the one before.
"""

import dataclasses
import os
import re
from pathlib import Path

from wetas_jax import cli
from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import setting
from wetas_jax.base.targets import require_free
from wetas_jax.data.source import Dialect, Remote
from wetas_jax.training.settings import Sensitivity

_LONGEST_HOLD = 100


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
    webhook: str | None = setting(
        None,
        "Post each event to this URL. Default: WETAS_WEBHOOK_URL, which is the place for a URL that holds a secret. "
        "A bearer token is taken from WETAS_WEBHOOK_TOKEN.",
    )
    alertmanager: str | None = setting(
        None,
        "Keep alerts firing in the Alertmanager at this URL, and resolve them. Default: WETAS_ALERTMANAGER_URL. "
        "A bearer token is taken from WETAS_ALERTMANAGER_TOKEN.",
    )
    hold: float | None = setting(
        None, "Segments that are at most this many windows apart are one alert. Default: 1 if alerts are sent, else 0."
    )


def main() -> None:
    options = _Options(**cli.given(_Options))
    workdir, path, remote = cli.given_input(options.workdir, options.input, "the log to follow")
    listen = None if options.listen is None else _address(options.listen)
    sensitivity = Sensitivity(**cli.given(Sensitivity)).sensitivity
    if path and not path.is_file():
        raise InputError(f"{path} is not a plain file. Name one log, or pipe the rows in and pass --input=-.")
    state = Path(options.state).expanduser() if options.state else None
    require_free([state] if state else [], [path], workdir)
    history = path.stat().st_size if path else 0
    if not 0 <= (options.hold or 0) <= _LONGEST_HOLD:
        raise InputError(f"--hold is {options.hold}; give a number of windows from 0 to {_LONGEST_HOLD}.")

    from wetas_jax.data.cells.durations import duration
    from wetas_jax.live.delivery.receivers import Alertmanager, Webhook
    from wetas_jax.live.watcher import Options, Watcher
    from wetas_jax.runs.opening import open_model
    from wetas_jax.training import hosts

    if (silence := duration(options.silence) if options.silence else None) is None and options.silence:
        raise InputError(f"--silence is {options.silence!r}; give a duration such as 90s, 15min or 1h.")
    urls = {
        kind: getattr(options, kind.kind) or os.environ.get(f"WETAS_{kind.kind.upper()}_URL")
        for kind in (Webhook, Alertmanager)
    }
    receivers = [kind(url) for kind, url in urls.items() if url]
    hosts.keep_compiled_programs()
    model = open_model(workdir).at_sensitivity(sensitivity)
    hold = round(model.window * (bool(receivers) if options.hold is None else options.hold))
    chosen = Options(path, options.series, state, silence, remote, listen, receivers, hold, history)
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

"""What the commands share: flags made from dataclasses, help, logging, and errors without tracebacks.

A command imports nothing heavy until its flags have been checked.
"""

import atexit
import contextlib
import dataclasses
import difflib
import errno
import gc
import logging
import os
import sys
import textwrap
import typing
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from absl import flags
from absl import logging as absl_logging

from wetas_jax import methods
from wetas_jax.base.errors import InputError
from wetas_jax.base.logs import without_secrets
from wetas_jax.base.paths import existing
from wetas_jax.base.settings import defaults, spec
from wetas_jax.base.version import VERSION
from wetas_jax.data.source import Dialect, Listing, Remote, Source
from wetas_jax.methods.paper.settings import WetasConfig
from wetas_jax.training.settings import Config

# The commands have their own set of flags, so that no library's flags clash with them or show in --help.
FLAGS = flags.FlagValues()
VERSION_FLAGS = ("--version", "-version")
Groups = Mapping[str, Sequence[str]]
_GROUPS: dict[str, list[str]] = {}
_ALIASES: dict[str, str] = {}
_UNWRITABLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # Every other output names itself when it fails like this.
_SHARED_FLAGS = "--verbose adds details for developers to the log, and --version prints the version."


def define(title: str, settings: type, *, without: Collection[str] = ()) -> None:
    """Defines a flag for each setting of a dataclass, unless that flag exists. --help lists them under `title`."""
    for field in dataclasses.fields(settings):
        if (described := spec(settings, field.name)) is None or field.name in without or field.name in FLAGS:
            continue
        kinds, text = (field.type, *typing.get_args(field.type)), described.help
        if described.choices:
            flags.DEFINE_enum(field.name, None, described.choices, text, flag_values=FLAGS, case_sensitive=False)
        elif typing.get_origin(field.type) is tuple:
            flags.DEFINE_list(field.name, None, text, flag_values=FLAGS)
        elif typing.get_origin(field.type) is Sequence:  # Its values may hold commas, so the flag is repeated.
            flags.DEFINE_multi_string(field.name, None, text, flag_values=FLAGS)
        else:
            definers: dict[Any, Any] = {bool: flags.DEFINE_bool, int: flags.DEFINE_integer, float: flags.DEFINE_float}
            definer = next((definers[kind] for kind in kinds if kind in definers), flags.DEFINE_string)
            definer(field.name, None, text, flag_values=FLAGS)
        _GROUPS.setdefault(title, []).append(field.name)


def define_data() -> None:
    define("Data", Source)
    define("Reading files", Dialect)
    define("Reading labels", Listing)


def define_training(*, without: Collection[str] = ()) -> None:
    """Defines the flags of all methods, grouped by the methods that have them."""
    for name, choices, text in (
        ("preset", methods.PRESETS, "fast or paper. Default: paper for the paper's datasets, else fast."),
        ("method", methods.names(), f"wetas, the default, or a baseline: {', '.join(methods.names()[1:])}."),
    ):
        if name not in without:
            flags.DEFINE_enum(name, None, choices, text, flag_values=FLAGS, case_sensitive=False)
            _GROUPS.setdefault("Training", []).append(name)
    define("Training", Config, without=without)
    define("WETAS", WetasConfig, without=without)
    for method in methods.METHODS:
        define(f"With {method.flag}" if method.name == "wetas" else "Baselines", method.config, without=without)


def alias(aliases: Mapping[str, str]) -> None:
    for other, name in aliases.items():
        flags.DEFINE_alias(other, name, flag_values=FLAGS)
        _ALIASES[name] = other


def given(*settings: type) -> dict[str, Any]:
    """Returns the values that the command line gives to the fields of these dataclasses."""
    values = {name: FLAGS[name].value for owner in settings for name in defaults(owner) if name in FLAGS}
    return {name: tuple(v) if isinstance(v, list) else v for name, v in values.items() if v is not None}


def given_source() -> Source:
    """Returns the source that the data flags describe, after checking that its paths exist."""
    dialect, listing = Dialect(**given(Dialect)), Listing(**given(Listing))
    source = Source(**given(Source), dialect=dialect, listing=listing, remote=given_remote("data", "dataset"))
    for path in filter(None, (source.data, source.labels, source.reviewed)):
        existing(path)
    return source


def given_remote(*rivals: str) -> Remote:
    """Returns the Prometheus flags. `rivals` are the flags that name another source of data, and so exclude them."""
    named = given(Remote)
    if named and not named.get("prometheus"):
        raise InputError(f"--{next(iter(named))} needs the URL of a server, as in --prometheus=http://localhost:9090.")
    if named and (others := [name for name in rivals if name in FLAGS and FLAGS[name].value]):
        raise InputError(f"--prometheus and --{others[0]} both say where the data is. Pass one of them.")
    return Remote(**named)


def given_input(workdir: str | None, source: str | None, what: str) -> tuple[Path, Path | None, Remote]:
    """Returns the run's folder, the path in --input and the Prometheus flags. `what` describes --input to the user."""
    remote = given_remote("input")
    if not (workdir and (source or remote.prometheus)):
        raise InputError(f"Pass --workdir, the folder of a run, and --input, {what}, or --prometheus. See --help.")
    return existing(workdir), existing(source) if source and source != "-" else None, remote


def given_training() -> dict[str, Any]:
    return given(*(method.config for method in methods.METHODS))


def run(
    main: Callable[..., None], usage: str | None, commands: Sequence[str] = (), *, common: Groups | None = None
) -> NoReturn:
    """Parses the command line, calls `main` and exits. A user's mistake gets one message and no traceback.

    If there are `commands`, the command line must name one, and `main` receives it. If `common` is given, --help lists
    only those flags, and --helpfull lists all.
    """
    # No dataclass has this flag as a field, so it enters neither config.json nor the identity of a run.
    flags.DEFINE_bool("verbose", False, "Adds details for developers to the log.", flag_values=FLAGS)
    if asked := {"-h", "--help", "-help", "--helpshort", "--helpfull", "-helpfull"} & set(sys.argv):
        brief = common is not None and not any("full" in flag for flag in asked)
        main, command = lambda: print(_help(usage or "", common if brief else None)), list[str]()
    elif set(VERSION_FLAGS) & set(sys.argv):
        main, command = print_version, []
    else:
        command = _parse(commands)
    _log_to_stderr()
    # Importing JAX and tracing make many objects that live long, and Python would search them for cycles too often.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # Python need not search them at the exit either.
    try:
        main(*command)
        sys.stdout.flush()
    except InputError as error:
        fail(str(error))
    except MemoryError:
        fail("Out of memory. Use fewer rows or channels, or a smaller --batch_size or --window.")
    except KeyboardInterrupt:
        fail("Interrupted.", 130)
    except OSError as error:
        with contextlib.suppress(OSError):  # Python would try to write the rest of stdout at the exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # That one means that a reader such as `head` has seen enough.
            place = error.filename or ("stdout" if error.errno in _UNWRITABLE else "a file")
            fail(f"Could not use {place}: {error.strerror or error}.")
    sys.exit(0)


def print_version() -> None:
    print(f"wetas-jax {VERSION}")


def fail(message: str, status: int = 1) -> NoReturn:
    print(f"error: {without_secrets(message)}", file=sys.stderr, flush=True)
    sys.exit(status)


def _parse(commands: Sequence[str]) -> list[str]:
    flags.FLAGS.mark_as_parsed()  # Libraries that are imported later read their own flags from there.
    try:
        extra = FLAGS(sys.argv)[1:]
    except flags.UnrecognizedFlagError as error:
        near = difflib.get_close_matches(error.flagname, [*FLAGS, "version"], n=1)
        fail(f"Unknown flag --{error.flagname}." + (f" Did you mean --{near[0]}?" if near else " See --helpfull."))
    except flags.Error as error:
        fail(f"{error}. See --help.")
    if commands and not (extra and extra[0] in commands):
        fail(f"Name one of {', '.join(commands)}" + (f", not {extra[0]!r}." if extra else ". See --help."))
    if unexpected := extra[bool(commands) :]:
        fail(f"Unexpected argument {unexpected[0]!r}; every option has the form --name=value. See --help.")
    return extra


def _help(usage: str, common: Groups | None) -> str:
    lines = [usage.strip()]
    for title, names in (common or _GROUPS).items():
        lines += ["", f"{title}:"]
        for name in names:
            text = FLAGS[name].help + (f" Also --{_ALIASES[name]}." if name in _ALIASES and not common else "")
            lines += textwrap.wrap(text, 110, initial_indent=f"  --{name} ".ljust(24), subsequent_indent=" " * 24)
    return "\n".join([*lines, "", _SHARED_FLAGS, *(["--helpfull lists every flag."] if common else [])])


class _Stderr(logging.Handler):
    """Prints the log. It looks up stderr for each message, since the progress bar replaces stderr while it runs."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " * (record.levelno >= logging.WARNING)
        print(prefix + without_secrets(record.getMessage()), file=sys.stderr)


def _log_to_stderr() -> None:
    logging.getLogger().setLevel(logging.ERROR)
    absl_logging.get_absl_logger().setLevel(logging.CRITICAL)  # Orbax would log each error that it also raises.
    logger = logging.getLogger("wetas_jax")
    logger.handlers, logger.propagate = [_Stderr()], False
    logger.setLevel(logging.DEBUG if FLAGS["verbose"].value else logging.INFO)
    warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)

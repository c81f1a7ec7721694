"""Locks a run's folder, keeps its config.json, and decides whether a command may resume the run in it."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.base.output import write_text
from wetas_jax.base.run_files import FORMAT_VERSION, check_version
from wetas_jax.methods import METHODS

# These settings change a run's results but not its weights, so they may differ only until it has finished.
_AFTER_TRAINING = ("fit_level", "details_fingerprint")
# The settings that may differ when a run resumes. Files and servers may move, and a back end may be missing on another
# machine. The data's fingerprint already shows whether the reading flags gave the same data.
_MAY_CHANGE = (
    *("version", "format_version", "design", "dtw_backend", *_AFTER_TRAINING),
    *(*run_files.INPUTS, "input_paths", "video_features", "prometheus", "span"),
    *("value_column", "quality_column", "good_quality", "counters", "sensor_grid", "signal_features", "top_frequency"),
    *("ignore_files", "unmatched", "join", "keep_columns", "owner_column", "kind_column"),
)
# Runs' folders are named after `identity`, so its recipe must never change. It includes these settings even for a
# method that lacks them.
_ALWAYS_IN_IDENTITY: dict[str, Any] = {
    **{"output_size": 128, "kernel_size": 2, "n_layers": 7, "pooling": "max"},
    **{"inputs": "auto", "stride": None, "smoothing": None, "trim": True},
    **{"label_length": 12, "threshold": 0.5, "margin": 0.5, "alignment_weight": 1.0, "gamma": 0.1},
}
# `identity` leaves out these settings while they have these values. A new setting belongs here, with its default.
_IMPLIED_IN_IDENTITY: dict[str, Any] = {
    **{"backbone": "dicnn", "segmentation": "dtw", "negative_label": "corrupted", "segments": 8},
    **{"normal_only": False, "context": 128, "context_stride": 64, "latent_size": 3},
    **dict.fromkeys(("tag_column", "sheet", "missing_values", "resample", "anomalous", "labels_sheet")),
    **dict.fromkeys(("start_column", "end_column", "duration_column", "duration_unit", "unknown")),
}
_FINISHED = "An earlier release finished this run. Its model still opens, but train anew in another --workdir."


class BusyError(InputError):
    """Another process holds the folder."""


def identity(settings: dict[str, Any]) -> str:
    """Returns a digest that is equal for two commands exactly when one resumes the other, in any version."""
    implied, settings = _IMPLIED_IN_IDENTITY.items(), _ALWAYS_IN_IDENTITY | settings
    fixed = {
        name: value for name, value in settings.items() if name not in _MAY_CHANGE and (name, value) not in implied
    }
    return _digest(fixed)


def is_finished(workdir: Path) -> bool:
    return (workdir / run_files.METRICS).exists()


def default_folder(name: str, settings: dict[str, Any]) -> Path:
    """Returns the folder under ./runs for these settings. It is not that of a finished run with other results."""
    folder = Path("runs") / f"{name}-{identity(settings)[:6]}"
    if is_finished(folder) and _changes_results(read_config(folder), settings):
        return folder.with_name(f"{folder.name}-{_digest([settings.get(one) for one in _AFTER_TRAINING])[:4]}")
    return folder


@contextlib.contextmanager
def claim(workdir: Path, settings: dict[str, Any]) -> Iterator[None]:
    """Locks the folder for this process, provided that it is new or holds this very run.

    The caller must write nothing if that run `is_finished`.
    """
    if (workdir / run_files.CONFIG).exists():
        _require_same(workdir, settings)  # A folder that is refused does not even get a lock file.
        if is_finished(workdir):
            yield
            return
    try:
        workdir.mkdir(parents=True, exist_ok=True)
        # The system releases the lock when the process dies, however it dies.
        lock = filelock.FileLock(workdir / run_files.LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise BusyError(f"Another process is training in {workdir}. Wait for it, or use another --workdir.") from None
    except OSError as error:
        raise InputError(f"Cannot use {workdir} as --workdir: {os.strerror(error.errno or 0)}.") from error
    with lock:
        if (workdir / run_files.CONFIG).exists():  # Another process may have written it meanwhile.
            _require_same(workdir, settings)
        elif taken := [name for name in (run_files.CHECKPOINTS, *run_files.RESULTS) if (workdir / name).exists()]:
            raise InputError(f"{workdir} holds {taken[0]} but no run's config.json. Use another --workdir.")
        else:
            write_config(workdir, settings)
        yield


def write_config(workdir: Path, settings: dict[str, Any]) -> None:
    write_json(workdir / run_files.CONFIG, {"format_version": FORMAT_VERSION} | settings)


def write_csv(path: Path, table: pd.DataFrame, float_format: str | None = None) -> None:
    write_text(path, table.to_csv(index=False, float_format=float_format, lineterminator="\n"))


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_config(workdir: Path) -> dict[str, Any]:
    from wetas_jax.stored.migration import migrate_settings

    path = workdir / run_files.CONFIG
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        check_version(stored, workdir)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not a run's config.json, or is damaged. Restore it, or use another folder."
        ) from error
    return migrate_settings(stored)


def read_metrics(workdir: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((workdir / run_files.METRICS).read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{workdir / run_files.METRICS} is damaged. Delete it to have it written again.") from error


def is_retired(stored: dict[str, Any]) -> bool:
    """Whether the run with this config.json has an earlier design of a method than the one that trains today."""
    current = {(method.name, method.preset): method.design for method in METHODS}
    return current.get((stored.get("method", ""), stored.get("preset", "")), stored["design"]) != stored["design"]


def remedy_for_earlier(stored: dict[str, Any]) -> str:
    """Returns what to do about an unfinished run that an earlier release began, and that this one cannot resume."""
    from wetas_jax.stored.migration import writer

    return (
        f"An earlier release began this run, and this one cannot finish it. Finish it with commit {writer(stored)}, "
        "whose model then opens here too, or train anew in another --workdir."
    )


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _changes_results(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    asked = stored | stored.get("requested", {})
    return [name for name in _AFTER_TRAINING if name in asked and asked[name] != wanted.get(name)]


def _require_same(workdir: Path, settings: dict[str, Any]) -> None:
    stored, wanted = read_config(workdir), json.loads(json.dumps(settings))
    # Where training chose a value, such as for "auto", the command is compared with what was asked for.
    stored |= stored.get("requested", {})
    changed = [name for name in wanted if name not in _MAY_CHANGE and stored.get(name) != wanted[name]]
    changed += _changes_results(stored, wanted) if is_finished(workdir) else []
    is_earlier = stored["format_version"] < FORMAT_VERSION
    if is_retired(stored) or (is_earlier and changed):
        remedy = _FINISHED if is_finished(workdir) else remedy_for_earlier(stored)
        raise InputError(f"{workdir} was left as it is. {remedy}")
    if differences := [f"{n} was {stored.get(n)!r}, now {wanted[n]!r}" for n in changed if "fingerprint" not in n]:
        raise InputError(
            f"{workdir} holds a run with different settings ({'; '.join(differences)}). "
            "Repeat its settings to resume it, or use another --workdir."
        )
    if changed:
        raise InputError(f"{workdir} holds a run on different data or labels. Use another --workdir.")

"""Locks a run's folder, keeps its config.json, and decides whether a command may resume the run in it."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.base.formats import FORMAT_VERSION, check_version
from wetas_jax.base.output import write_text

# The flags that convert data as it is read. A run from before they existed took its data as it came, as "none" does.
CONVERSIONS = ("counters", "sensor_grid")
# The settings that may differ when a run resumes. Files and servers may move, and a back end may be missing on another
# machine. The data's fingerprint already shows whether the reading flags gave the same data. The level is fitted after
# training, so the same weights serve with and without `fit_level`.
_MAY_CHANGE = (
    *("version", "format_version", "dtw_backend", "fit_level"),
    *("data", "labels", "reviewed", "resnet_weights", "video_features", "prometheus", "span"),
    *("value_column", "quality_column", "good_quality", *CONVERSIONS, "signal_features", "top_frequency"),
)
# Formats 1 and 2 stored the settings of all methods, with these values where the run's own method did not use them.
# Their folders were named after a digest that includes them, so `identity` still does.
_UNUSED_IN_FORMAT_1: dict[str, Any] = {
    **{"output_size": 128, "kernel_size": 2, "n_layers": 7, "pooling": "max"},
    **{"inputs": "auto", "stride": None, "smoothing": None, "trim": True},
    **{"label_length": 12, "threshold": 0.5, "margin": 0.5, "alignment_weight": 1.0, "gamma": 0.1},
}
# Settings that an earlier format lacks, at the values with which its runs were made.
_ADDED_LATER: dict[str, Any] = {
    **{"backbone": "dicnn", "segmentation": "dtw", "negative_label": "corrupted", "segments": 8},
    **{"normal_only": False, "context": 128, "context_stride": 64, "latent_size": 3},
    **dict.fromkeys(("tag_column", "sheet", "missing_values", "resample", "anomalous", "labels_sheet")),
    **dict.fromkeys(("start_column", "end_column", "duration_column", "duration_unit", "unknown")),
}


class BusyError(InputError):
    """Another process holds the folder."""


def identity(settings: dict[str, Any]) -> str:
    """Returns a digest that is equal for two commands exactly when one resumes the other, in any version."""
    implied, settings = _ADDED_LATER.items(), _UNUSED_IN_FORMAT_1 | settings
    fixed = {
        name: value for name, value in settings.items() if name not in _MAY_CHANGE and (name, value) not in implied
    }
    return hashlib.sha256(json.dumps(fixed, sort_keys=True).encode()).hexdigest()


@contextlib.contextmanager
def claim(workdir: Path, settings: dict[str, Any]) -> Iterator[None]:
    """Locks the folder for this process, provided that it is new or holds this very run."""
    try:
        workdir.mkdir(parents=True, exist_ok=True)
        # The system releases the lock when the process dies, however it dies.
        lock = filelock.FileLock(workdir / run_files.LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise BusyError(f"Another process is training in {workdir}. Wait for it, or use another --workdir.") from None
    except OSError as error:
        raise InputError(f"Cannot use {workdir} as --workdir: {os.strerror(error.errno or 0)}.") from error
    with lock:
        if (workdir / run_files.CONFIG).exists():
            _require_same(workdir, settings)
        elif taken := [name for name in (run_files.CHECKPOINTS, *run_files.RESULTS) if (workdir / name).exists()]:
            raise InputError(f"{workdir} holds {taken[0]} but no run's config.json. Use another --workdir.")
        else:
            write_config(workdir, settings)
        yield


def write_config(workdir: Path, settings: dict[str, Any]) -> None:
    write_json(workdir / run_files.CONFIG, {"format_version": FORMAT_VERSION} | settings)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_config(workdir: Path) -> dict[str, Any]:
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
    return stored


def stored_names(workdir: Path | None) -> set[str]:
    """Returns the names of the settings that the run in this folder has. There are none if it holds no run."""
    return set(_stored(workdir))


def stored_reading(workdir: Path | None) -> dict[str, str]:
    """Returns the reading flags that the run in this folder keeps when it resumes, although their defaults changed."""
    if not (stored := _stored(workdir)):
        return {}
    # In format 3, the default for a user's own clips was `motion`, and config.json did not name it.
    had_motion = (
        stored["format_version"] == 3 and stored.get("dataset") != "subway" and not stored.get("resnet_weights")
    )
    flags = {name: stored.get(name, "none") for name in CONVERSIONS}
    flags["video_features"] = stored.get("video_features") or ("motion" if had_motion else None)
    return {name: value for name, value in flags.items() if value}


def _stored(workdir: Path | None) -> dict[str, Any]:
    return read_config(workdir) if workdir and (workdir / run_files.CONFIG).exists() else {}


def _require_same(workdir: Path, settings: dict[str, Any]) -> None:
    stored, wanted = _ADDED_LATER | read_config(workdir), json.loads(json.dumps(settings))
    # Where training chose a value, such as for "auto", the command is compared with what was asked for.
    stored |= stored.get("requested", {})
    changed = [name for name in wanted if name not in _MAY_CHANGE and stored.get(name) != wanted[name]]
    if differences := [f"{n} was {stored.get(n)!r}, now {wanted[n]!r}" for n in changed if n != "data_fingerprint"]:
        raise InputError(
            f"{workdir} holds a run with different settings ({'; '.join(differences)}). "
            "Repeat its settings to resume it, or use another --workdir."
        )
    if changed:
        raise InputError(f"{workdir} holds a run on different data or labels. Use another --workdir.")

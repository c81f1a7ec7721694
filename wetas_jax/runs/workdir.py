"""A run's folder: who may write to it, and how."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from wetas_jax.base.errors import InputError
from wetas_jax.base.formats import FORMAT_VERSION, check_version
from wetas_jax.base.output import write_text

_OUTPUTS = ("checkpoints", "metrics.json", "history.csv", "segments.csv", "unlisted.csv", "report.html")
CONVERSIONS = ("counters", "sensor_grid")  # A run from before these flags took its data as it came, as "none" does.
# Paths and servers may move, and a back end may be missing elsewhere. The fingerprint shows whether the data was read
# alike. The level is fitted after training, so the same weights serve with it and without it.
_MAY_CHANGE = (
    *("version", "format_version", "dtw_backend", "fit_level"),
    *("data", "labels", "reviewed", "resnet_weights", "video_features", "prometheus", "span"),
    *("value_column", "quality_column", "good_quality", *CONVERSIONS, "signal_features", "top_frequency"),
)
# Formats 1 and 2 stored the settings of all methods, the others' at these values, and named folders after them.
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
    """A digest that is equal for two commands exactly when one resumes the other, in any version."""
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
        lock = filelock.FileLock(workdir / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise BusyError(f"Another process is training in {workdir}. Wait for it, or use another --workdir.") from None
    except OSError as error:
        raise InputError(f"Cannot use {workdir} as --workdir: {os.strerror(error.errno or 0)}.") from error
    with lock:
        if (workdir / "config.json").exists():
            _require_same(workdir, settings)
        elif taken := [name for name in _OUTPUTS if (workdir / name).exists()]:
            raise InputError(f"{workdir} holds {taken[0]} but no run's config.json. Use another --workdir.")
        else:
            write_config(workdir, settings)
        yield


def write_config(workdir: Path, settings: dict[str, Any]) -> None:
    write_json(workdir / "config.json", {"format_version": FORMAT_VERSION} | settings)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_config(workdir: Path) -> dict[str, Any]:
    path = workdir / "config.json"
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
    """Of the settings of the run in this folder, if it holds one."""
    return set(read_config(workdir)) if workdir and (workdir / "config.json").exists() else set()


def stored_video_features(workdir: Path | None) -> str | None:
    """The --video_features with which the run in this folder goes on. Before format 4, the default was `motion`."""
    stored = read_config(workdir) if stored_names(workdir) and workdir else {}
    of_own_clips = stored.get("dataset") != "subway" and not stored.get("resnet_weights")
    return stored.get("video_features") or ("motion" if of_own_clips and stored.get("format_version") == 3 else None)


def stored_conversion(workdir: Path | None, name: str) -> str | None:
    """The value of one of CONVERSIONS with which the run in this folder goes on."""
    return read_config(workdir).get(name, "none") if stored_names(workdir) and workdir else None


def _require_same(workdir: Path, settings: dict[str, Any]) -> None:
    stored, wanted = _ADDED_LATER | read_config(workdir), json.loads(json.dumps(settings))
    stored |= stored.get("requested", {})  # What was asked for, where the run has since chosen a value.
    changed = [name for name in wanted if name not in _MAY_CHANGE and stored.get(name) != wanted[name]]
    if differences := [f"{n} was {stored.get(n)!r}, now {wanted[n]!r}" for n in changed if n != "data_fingerprint"]:
        raise InputError(
            f"{workdir} holds a run with different settings ({'; '.join(differences)}). "
            "Repeat its settings to resume it, or use another --workdir."
        )
    if changed:
        raise InputError(f"{workdir} holds a run on different data or labels. Use another --workdir.")

"""Brings a stored record up to date. No other code needs to know what an earlier release left out of one."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from wetas_jax.base import run_files
from wetas_jax.stored.reading import migrate_reading
from wetas_jax.training.checkpoints import Record
from wetas_jax.training.settings import AS_TRAINED

_REVISED = ("donut", "lstm_ndt", "omni_anomaly")  # Their first designs had no setting `revision`.
_WRITERS = {1: "ee348ef", 2: "7d77b23", 3: "6f29c58", 4: "668eb83"}  # The commit of each format's release.
# The doubts that earlier releases stored say "instance" for a window. A series may have that word in its name too.
_EARLIER_WORDING = re.compile(r"\b(validation|test|every) instance")
_OFFSET = "chain/offset"
_COST = "chain/cost"


def migrate(record: Record, folder: Path) -> Record:
    """Returns a model or a state of training as this release would have stored it. `folder` is where it was found."""
    header = record.header
    if model := header.get("model"):
        doubt = model["doubt"] if "doubt" in model else _doubt_in_metrics(folder)
        current = {
            "design": model.get("design") or _deduced_design(model["config"]),
            "reading": migrate_reading(model["reading"], record.format_version, model["columns"]),
            "doubt": doubt and _EARLIER_WORDING.sub(r"\1 window", doubt),
            "sensitivity": model.get("sensitivity", AS_TRAINED),
            "precedents": model.get("precedents"),
            "names_cause": model.get("names_cause", False),
        }
        if current["design"] == "fast":
            current["rule"] = model.get("rule")  # Before format 5 the ensemble had only its networks.
            current["evidence"] = model.get("evidence", [])  # It also saw nothing but the channels as they are.
        header = header | {"model": model | current}
    arrays = _with_cost_of_chain(record.arrays)
    if record.format_version < 5 and f"params/{_OFFSET}" in arrays:
        # The fast preset then weighed the windows of an entry. It now starts all windows at their full weight.
        arrays = {name: one for name, one in arrays.items() if name != "weights"}
    return Record(header, arrays)


def migrate_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Does for the content of a run's config.json what `migrate` does for its checkpoints."""
    return settings | {"design": settings.get("design") or _deduced_design(settings)}


def writer(settings: Mapping[str, Any]) -> str:
    """Returns the commit of the release that wrote a run's config.json, and so can finish that run."""
    return _WRITERS[settings["format_version"]]


def _deduced_design(settings: Mapping[str, Any]) -> str | None:
    """Returns the design of a record that does not name one. Each design had a setting that its successor lacks."""
    method, preset = settings.get("method"), settings.get("preset")
    if method in _REVISED and "revision" not in settings:
        return f"{method}-1"
    if preset == "fast":
        return "fast-1" if "inputs" in settings else "fast-2" if "members" in settings else preset
    return preset if method == "wetas" else method


def _doubt_in_metrics(folder: Path) -> str | None:
    """Returns the doubt in metrics.json, its only place before format 4. A model also opens without that file."""
    try:
        return dict(json.loads((folder / run_files.METRICS).read_text(encoding="utf-8-sig"))).get("doubt")
    except (OSError, ValueError, TypeError):
        return None


def _with_cost_of_chain(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Where the fast preset was saved before its chain learned a cost, that gets its initial value and no momentum."""
    offsets = {name.removesuffix(_OFFSET): one for name, one in arrays.items() if name.endswith(_OFFSET)}
    if not offsets or any(prefix + _COST in arrays for prefix in offsets):
        return arrays
    cost = np.zeros((len(next(iter(offsets.values()))), 1), np.float32)  # Each replica has its own.
    # The optimiser keeps the moments of all parameters in single vectors, in the order of their names.
    place = sum(one.size for name, one in arrays.items() if "params/" < name < f"params/{_COST}")
    moments = {name: one for name, one in arrays.items() if name.startswith("optimizer/") and one.ndim}
    added = {prefix + _COST: cost for prefix in offsets}
    return arrays | added | {name: np.insert(one, place, cost.ravel()) for name, one in moments.items()}

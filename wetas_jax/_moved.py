"""Keeps modules that have moved importable under the names that earlier manuals gave them."""

import importlib.machinery
import importlib.util
import pkgutil
import types
from collections.abc import Sequence
from typing import Any

_SPANS = ("methods.fast.alignment", "methods.fast.losses", "methods.former.ensemble.spans")
_BASELINES = ("deepmil", "gaussians", "lstm_vae", "unsupervised")
_REVISED = ("donut", "lstm_ndt", "omni_anomaly")
_COMPACT = ("calibration", "decoding", "features", "learner", "networks", "ranges", "settings")
_ENSEMBLE = ("bank", "calibration", "drift", "selection", "tuning")
# These modules kept their names and moved into a subpackage of `data`: {former package: {subpackage: modules}}.
_STAGES = {
    "data": {
        "columns": "sentinels",
        "time": "resampling tidying",
        "labels": "reviews",
        "splits": "instances scaling splitting windows",
        "media": "descriptors flow hub motion stills video",
        "datasets": "prepared",
    },
    "data.files": {
        "cells": "clocks units",
        "formats": "delimited discovery encoding header records regular unpickling workbooks",
        "columns": "fleets long",
        "media": "weights",
    },
    "data.incidents": {"labels": "columns lists owners placing verdicts"},
    "runs": {"media": "features pretrained resnet"},
}
# Maps each former module to the modules that now hold its names. A former package that held none maps to ().
_MOVED = {
    **{f"baselines.{name}": (f"methods.baselines.{name}",) for name in _BASELINES},
    **{f"baselines.{name}": (f"methods.baselines.{name}", f"methods.baselines.former.{name}") for name in _REVISED},
    **{
        f"{package}.{name}": (f"data.{stage}.{name}",)
        for package, stages in _STAGES.items()
        for stage, names in stages.items()
        for name in names.split()
    },
    "data.files": (),
    "data.files.cells": ("data.cells.text", "data.cells.numbers"),
    "data.files.frames": ("data.formats.frames", "data.formats.registry"),
    "data.files.labels": ("data.cells.marks",),
    "data.files.tables": ("data.columns.clock", "data.columns.reading"),
    "data.files.times": ("data.columns.clock", "data.cells.clocks", "data.cells.times"),
    "data.timeline": ("data.cells.durations", "data.time.timeline"),
    "data.incidents": ("data.labels.incidents",),
    "errors": ("base.errors",),
    "evaluation.calibration": ("methods.former.compact.calibration",),
    "method": (),
    "method.decoding": ("methods.former.ensemble.decoding", "methods.former.compact.decoding"),
    "method.spans": ("methods.former.compact.networks", *_SPANS),
    **{f"method.{name}": (f"methods.paper.{name}",) for name in ("alignment", "losses", "pseudo_labels", "segments")},
    "methods.compact": (),
    **{f"methods.compact.{name}": (f"methods.former.compact.{name}",) for name in _COMPACT},
    **{f"methods.fast.{name}": (f"methods.former.ensemble.{name}",) for name in _ENSEMBLE},
    "methods.fast.spans": _SPANS,
    "models": (),
    "models.compact": ("methods.former.compact.networks", "methods.former.compact.features"),
    "models.dicnn": ("methods.paper.dicnn",),
    "models.head": ("methods.paper.head",),
    "models.recurrent": ("methods.paper.recurrent",),
    "run": ("runs.run",),
    "training.fast": ("methods.fast.learner",),
    "training.paper": ("methods.paper.learner",),
}


def public_names(*modules: str) -> dict[str, Any]:
    """Returns the public names of these modules of the package. Where two have a name, the later one's is taken."""
    found = (vars(pkgutil.resolve_name(f"{__package__}.{module}")) for module in modules)
    return {name: value for names in found for name, value in names.items() if not name.startswith("_")}


class Finder:
    """An import hook for `sys.meta_path`, which builds a former module from the modules that replaced it."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: Any = None
    ) -> importlib.machinery.ModuleSpec | None:
        package, _, former = name.partition(".")
        if package != __package__ or former not in _MOVED:
            return None
        is_package = any(other.startswith(f"{former}.") for other in _MOVED)
        return importlib.util.spec_from_loader(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module).update(public_names(*_MOVED[module.__name__.partition(".")[2]]))

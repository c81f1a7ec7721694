"""Opens a saved model."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

from wetas_jax import methods
from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.methods.baselines.detectors import DETECTORS
from wetas_jax.runs import workdir
from wetas_jax.training.checkpoints import Shelf
from wetas_jax.training.model import Model

# The doubts that earlier releases stored say "instance" for a window. A series may have that word in its name too.
_FORMER_WORDING = re.compile(r"\b(validation|test|every) instance")


def open_model(folder: Path, dtw_backend: str = "auto") -> Model:
    """Returns the model in a run's folder, or in a folder that `Model.save` wrote."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Pass the --workdir of a run.")
    settings = workdir.read_config(folder) if (folder / run_files.CONFIG).exists() else None
    if (record := Shelf(folder / run_files.BEST).newest()) is None:
        raise InputError(f"{folder} holds no trained model. {_why_no_model(settings)}")
    config = methods.stored_config(record.header["model"]["config"] | {"dtw_backend": dtw_backend})
    model = Model.restored(record, methods.learner_of(config), config)
    doubt = model.doubt if "doubt" in record.header["model"] else _doubt_of_run(folder)
    return dataclasses.replace(model, doubt=doubt and _FORMER_WORDING.sub(r"\1 window", doubt))


def _why_no_model(settings: dict[str, Any] | None) -> str:
    """Returns the cause and the remedy. `settings` is the content of the folder's config.json, if it has one."""
    if settings is None:
        return "Pass the --workdir of a run."
    if (method := settings.get("method")) in DETECTORS:
        return (
            f"It belongs to the video detector {method!r}, which only scores the clips of `wetas experiments video` "
            "and saves no model. Train one with `wetas train`, and pass that run's --workdir."
        )
    return "Its training has not finished; run that command again."


def _doubt_of_run(folder: Path) -> str | None:
    """Returns the doubt in metrics.json, its only place before format 4. A model also opens without that file."""
    try:
        return json.loads((folder / run_files.METRICS).read_text(encoding="utf-8-sig")).get("doubt")
    except (OSError, ValueError, AttributeError):
        return None

"""Opens a saved model."""

import dataclasses
import json
from pathlib import Path

from wetas_jax import methods
from wetas_jax.base.errors import InputError
from wetas_jax.runs import workdir
from wetas_jax.training.checkpoints import Shelf
from wetas_jax.training.model import BEST, Model


def open_model(folder: Path, dtw_backend: str = "auto") -> Model:
    """From a run's folder, or one that `Model.save` wrote."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Pass the --workdir of a run.")
    if begun := (folder / "config.json").exists():
        workdir.read_config(folder)
    if (record := Shelf(folder / BEST).newest()) is None:
        remedy = "Its training has not finished; run that command again." if begun else "Pass the --workdir of a run."
        raise InputError(f"{folder} holds no trained model. {remedy}")
    config = methods.stored_config(record.header["model"]["config"] | {"dtw_backend": dtw_backend})
    model = Model.restored(record, methods.learner_of(config), config)
    return model if "doubt" in record.header["model"] else dataclasses.replace(model, doubt=_doubt_of_run(folder))


def _doubt_of_run(folder: Path) -> str | None:
    """Before format 4, only a run's metrics held the doubt. A model opens without them."""
    try:
        return json.loads((folder / "metrics.json").read_text(encoding="utf-8-sig")).get("doubt")
    except (OSError, ValueError, AttributeError):
        return None

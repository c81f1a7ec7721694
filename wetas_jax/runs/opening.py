"""Opens a saved model."""

from pathlib import Path
from typing import Any

from wetas_jax import methods
from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import from_settings
from wetas_jax.methods.baselines.detectors import DETECTORS
from wetas_jax.runs import workdir
from wetas_jax.training.checkpoints import DamagedError, Shelf
from wetas_jax.training.learner import Predictor
from wetas_jax.training.model import Model
from wetas_jax.training.settings import Config


def open_model(folder: Path, dtw_backend: str = "auto") -> Model:
    """Returns the model in a run's folder, or in a folder that `Model.save` wrote."""
    from wetas_jax.stored.migration import migrate

    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Pass the --workdir of a run.")
    settings = workdir.read_config(folder) if (folder / run_files.CONFIG).exists() else None
    # Earlier releases saved a model while they trained, and a run's last step writes its metrics.
    is_finished = settings is None or "decision" in settings or workdir.is_finished(folder)
    if not (is_finished and (numbers := (shelf := Shelf(folder / run_files.BEST)).numbers())):
        raise InputError(f"{folder} holds no trained model. {_why_no_model(settings)}")
    try:
        record = migrate(shelf.read(numbers[0]), folder)
    except DamagedError as error:  # Any other record in the folder is another model.
        raise InputError(f"{error} Restore it from a copy, or train in a new folder.") from error
    config_class, predictor = _code_of(record.header["model"]["design"], folder)
    config = from_settings(config_class, record.header["model"]["config"] | {"dtw_backend": dtw_backend})
    return Model.restored(record, predictor, config)


def _code_of(design: str, folder: Path) -> tuple[type[Config], type[Predictor]]:
    for method in (*methods.METHODS, methods.SCAN):
        if method.design == design:
            return method.config, method.load()
    from wetas_jax.stored.designs import DESIGNS

    if design not in DESIGNS:
        raise InputError(
            f"{folder} holds a model of the design {design!r}, which this installation does not have. "
            "Open it with the one that trained it."
        )
    return DESIGNS[design]


def _why_no_model(settings: dict[str, Any] | None) -> str:
    """Returns the cause and the remedy. `settings` is the content of the folder's config.json, if it has one."""
    if settings is None:
        return "Pass the --workdir of a run."
    if (method := settings.get("method")) in DETECTORS:
        return (
            f"It belongs to the video detector {method!r}, which only scores the clips of `wetas experiments video` "
            "and saves no model. Train one with `wetas train`, and pass that run's --workdir."
        )
    if settings["design"] != methods.SCAN.design and workdir.is_retired(settings):
        return workdir.remedy_for_earlier(settings)
    return "Its training has not finished; run that command again."

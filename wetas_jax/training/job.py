"""One training job, from a dataset and settings to a model. It touches no files."""

import logging

import jax

from wetas_dtw import _backends
from wetas_jax.config import Config
from wetas_jax.data.instances import Instances
from wetas_jax.data.scaling import fit_scaler
from wetas_jax.data.series import SPLITS, Dataset
from wetas_jax.errors import InputError
from wetas_jax.training.feeding import Feed
from wetas_jax.training.loop import Loop
from wetas_jax.training.model import Model, make_steps
from wetas_jax.training.state import State

_LOG = logging.getLogger(__name__)


class Job:
    def __init__(self, dataset: Dataset, config: Config) -> None:
        self.dataset = dataset
        self.instances = {split: Instances(dataset.splits[split], dataset.window) for split in SPLITS}
        self.config = config
        self._check()
        self._scaler = fit_scaler(dataset.splits["train"], config.scaling)
        steps = make_steps(self.config, len(dataset.columns), dataset.window)
        self.loop = Loop(steps, *(Feed(self.instances[split], self._scaler, steps) for split in ("train", "valid")))

    def model(self, state: State) -> Model:
        """The best model so far."""
        data = self.dataset
        params = jax.device_get(state.best_params)
        return Model(self.config, data.columns, data.window, data.reading, self._scaler, params, state.best_threshold)

    def describe(self) -> None:
        data, config = self.dataset, self.config
        counts = ", ".join(f"{split} {len(i)} ({len(i.bags)})" for split, i in self.instances.items())
        _LOG.info("%s%s: %d channels, window %d", data.name, " (simulated)" * data.simulated, len(data.columns), data.window)
        _LOG.info("instances (anomalous): %s", counts)
        name = _backends.choose(config.dtw_backend, "segment", config.label_length + 2, data.window, jax.default_backend())
        devices = f"{jax.device_count()} x {jax.devices()[0].device_kind} in {jax.process_count()} process(es)"
        _LOG.info("preset %s; devices: %s; soft-DTW back end: %s", config.preset, devices, _backends.describe(name))

    def _check(self) -> None:
        config, window = self.config, self.dataset.window
        if window < config.label_length + 2:
            raise InputError(
                f"A window of {window} points is too short for label_length {config.label_length}: each label "
                "needs a point, and so do the two ends. Use a longer --window or a smaller --label_length."
            )
        try:
            _backends.check(config.dtw_backend, "segment")
        except ValueError as error:
            raise InputError(str(error)) from error
        if config.dtw_backend == "native" and jax.default_backend() != "cpu":
            raise InputError("--dtw_backend=native runs on CPU only; use auto.")

"""The first release's module of settings, kept for programs that import it. Today's settings are in `methods`."""

from typing import Any

from wetas_jax import _moved, methods

globals().update(_moved.public_names("methods", "methods.paper.settings"))

_UNSUPERVISED: dict[str, Any] = {
    "normal_only": False,
    "context": 128,
    "context_stride": 64,
    "stopping": "loss",
    "patience": 10,
    "batch_size": 8,
    "learning_rate": 1e-3,
}
# Deprecated. A line that is added here gives the settings and defaults of a method in `training.model.LEARNERS`.
# The first release's five lines remain as examples. Changing them has no effect on the built-in baselines.
BASELINES: dict[str, dict[str, Any]] = {
    "deepmil": {"segments": 8, "output_size": 128, "kernel_size": 2, "n_layers": 7, "pooling": "max"},
    "donut": _UNSUPERVISED | {"hidden_size": 100, "latent_size": 8, "context_stride": 16, "epochs": 250},
    "lstm_vae": _UNSUPERVISED | {"hidden_size": 128, "latent_size": 3, "epochs": 50},
    "lstm_ndt": _UNSUPERVISED | {"hidden_size": 80, "epochs": 35},
    "omni_anomaly": _UNSUPERVISED | {"hidden_size": 500, "latent_size": 3, "epochs": 20},
}


class Config:
    """Accepts the settings of any method, and returns that method's config. The default is the paper's preset."""

    def __new__(cls, preset: str = "paper", **settings: Any) -> Any:
        return methods.make_config(preset, **settings)

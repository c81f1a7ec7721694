"""The baselines' settings."""

import dataclasses

from wetas_jax.base.settings import setting
from wetas_jax.methods.paper.settings import DiCnnConfig
from wetas_jax.training.settings import Config


@dataclasses.dataclass(frozen=True)
class DeepMilConfig(DiCnnConfig):
    segments: int = setting(
        8, "The number of equal parts that deepmil cuts a window into. Default: 8.", low=1, high=1024
    )


@dataclasses.dataclass(frozen=True)
class UnsupervisedConfig(Config):
    stopping: str = "loss"
    patience: int = 10
    batch_size: int = 8
    learning_rate: float = 1e-3

    normal_only: bool = setting(
        False, "Train an unsupervised baseline on normal windows only, as the paper's ++ variants are."
    )
    context: int = setting(128, "The number of points that an unsupervised baseline sees at once.", low=2, high=4096)
    context_stride: int = setting(
        64, "The number of points from the start of one --context to the next.", low=1, high=4096
    )


@dataclasses.dataclass(frozen=True)
class VaeConfig(UnsupervisedConfig):
    latent_size: int = setting(3, "The size of a VAE baseline's latent variable.", low=1, high=1024)


@dataclasses.dataclass(frozen=True)
class LstmVaeConfig(VaeConfig):
    epochs: int | None = 50


# Nothing reads `revision`. It stays a setting because the names of runs' folders are digests of all settings.


@dataclasses.dataclass(frozen=True)
class DonutConfig(VaeConfig):
    revision: int = 2
    hidden_size: int = 100
    latent_size: int = 5
    context: int = 120
    context_stride: int = 16
    epochs: int | None = 250


@dataclasses.dataclass(frozen=True)
class LstmNdtConfig(UnsupervisedConfig):
    revision: int = 2
    hidden_size: int = 80
    context: int = 250
    epochs: int | None = 35


@dataclasses.dataclass(frozen=True)
class OmniAnomalyConfig(VaeConfig):
    revision: int = 2
    hidden_size: int = 500
    context: int = 100
    epochs: int | None = 10

    tail: float | None = setting(
        None,
        "The share of training points above omni_anomaly's level. Default: chosen on validation windows.",
        low=1e-9,
        high=0.5,
    )

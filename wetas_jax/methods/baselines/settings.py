"""The baselines' settings."""

import dataclasses

from wetas_jax.base.settings import setting
from wetas_jax.methods.paper.settings import DiCnnConfig
from wetas_jax.training.settings import Config


@dataclasses.dataclass(frozen=True)
class DeepMilConfig(DiCnnConfig):
    segments: int = setting(8, "The equal parts that deepmil cuts an instance into. Default: 8.", low=1, high=1024)


@dataclasses.dataclass(frozen=True)
class UnsupervisedConfig(Config):
    stopping: str = "loss"
    patience: int = 10
    batch_size: int = 8
    learning_rate: float = 1e-3

    normal_only: bool = setting(False, "Train an unsupervised baseline on normal instances only: the ++ variant.")
    context: int = setting(128, "Points that an unsupervised baseline sees at once.", low=2, high=4096)
    context_stride: int = setting(64, "Points from one such context to the next.", low=1, high=4096)


@dataclasses.dataclass(frozen=True)
class VaeConfig(UnsupervisedConfig):
    latent_size: int = setting(3, "Size of a VAE baseline's latent variable.", low=1, high=1024)


@dataclasses.dataclass(frozen=True)
class LstmVaeConfig(VaeConfig):
    epochs: int | None = 50


# A run that was saved without `revision` has the settings and the behaviour of 0.1.0.


@dataclasses.dataclass(frozen=True)
class FormerDonutConfig(VaeConfig):
    hidden_size: int = 100
    latent_size: int = 8
    context_stride: int = 16
    epochs: int | None = 250


@dataclasses.dataclass(frozen=True)
class DonutConfig(FormerDonutConfig):
    revision: int = 2
    latent_size: int = 5
    context: int = 120


@dataclasses.dataclass(frozen=True)
class FormerLstmNdtConfig(UnsupervisedConfig):
    hidden_size: int = 80
    epochs: int | None = 35


@dataclasses.dataclass(frozen=True)
class LstmNdtConfig(FormerLstmNdtConfig):
    revision: int = 2
    context: int = 250


@dataclasses.dataclass(frozen=True)
class FormerOmniAnomalyConfig(VaeConfig):
    hidden_size: int = 500
    epochs: int | None = 20


@dataclasses.dataclass(frozen=True)
class OmniAnomalyConfig(FormerOmniAnomalyConfig):
    revision: int = 2
    context: int = 100
    epochs: int | None = 10

    tail: float | None = setting(
        None, "The share of training points above omni_anomaly's threshold. Default: chosen.", low=1e-9, high=0.5
    )

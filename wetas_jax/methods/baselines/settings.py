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
class DonutConfig(VaeConfig):
    hidden_size: int = 100
    latent_size: int = 8
    context_stride: int = 16
    epochs: int | None = 250


@dataclasses.dataclass(frozen=True)
class LstmVaeConfig(VaeConfig):
    epochs: int | None = 50


@dataclasses.dataclass(frozen=True)
class LstmNdtConfig(UnsupervisedConfig):
    hidden_size: int = 80
    epochs: int | None = 35


@dataclasses.dataclass(frozen=True)
class OmniAnomalyConfig(VaeConfig):
    hidden_size: int = 500
    epochs: int | None = 20

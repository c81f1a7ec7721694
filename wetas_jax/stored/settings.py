"""The settings of the designs that no longer train. A stored model gives all their values."""

import dataclasses

from wetas_jax.methods.baselines.settings import UnsupervisedConfig, VaeConfig
from wetas_jax.methods.fast.settings import FastConfig
from wetas_jax.methods.paper.settings import WetasConfig


@dataclasses.dataclass(frozen=True)
class CompactConfig(WetasConfig):
    design = "fast-1"

    inputs: str = "range"  # The kinds of features of the networks that are averaged, joined by +.
    stride: int = 1  # The points in each step of the networks.
    smoothing: int = 1  # The steps over which their logits are averaged.


@dataclasses.dataclass(frozen=True)
class EnsembleConfig(FastConfig):
    design = "fast-2"

    members: str = "range"  # The names of the networks that are averaged, joined by +.


@dataclasses.dataclass(frozen=True)
class FirstDonutConfig(VaeConfig):
    design = "donut-1"


@dataclasses.dataclass(frozen=True)
class FirstLstmNdtConfig(UnsupervisedConfig):
    design = "lstm_ndt-1"


@dataclasses.dataclass(frozen=True)
class FirstOmniAnomalyConfig(VaeConfig):
    design = "omni_anomaly-1"

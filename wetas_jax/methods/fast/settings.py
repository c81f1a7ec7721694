"""The settings of the fast preset."""

import dataclasses

from wetas_jax.base.settings import setting
from wetas_jax.methods.paper.settings import WetasConfig


@dataclasses.dataclass(frozen=True)
class SmallConfig(WetasConfig):
    """The settings that the fast preset shares with earlier fast presets, whose saved runs hold their own values."""

    kernel_size: int = 3
    threshold: float | None = None
    margin: float = 2.0
    gamma: float = 1.0
    scaling: str = "auto"
    epochs: int | None = None
    stopping: str = "last"
    learning_rate: float = 1e-2

    trim: bool = setting(True, "Let the labels move the ends of segments; --notrim turns it off.")


@dataclasses.dataclass(frozen=True)
class LabelsConfig(SmallConfig):
    """The settings that say what the labels mean."""

    label_length: int = 24
    alignment_weight: float = 0.0

    incomplete_labels: bool = setting(False, "Unlisted stretches are unknown, not normal: anomalies may be missing.")
    supervision: str = setting(
        "windows",
        "windows, the default, or points, which trusts a label column or an exact list point by point.",
        choices=("windows", "points"),
    )


@dataclasses.dataclass(frozen=True)
class FastConfig(LabelsConfig):
    hidden_size: int = 24
    n_layers: int = 3
    batch_size: int = 24
    learning_rate: float = 6e-3

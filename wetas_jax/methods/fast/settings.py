"""The settings of the fast preset."""

import dataclasses

from wetas_jax.base.settings import checked, setting
from wetas_jax.methods.paper.settings import WetasConfig

USUAL_ALARMS = 10


@dataclasses.dataclass(frozen=True)
class FastConfig(WetasConfig):
    epochs: int | None = None
    stopping: str = "last"
    batch_size: int = 24
    learning_rate: float = 6e-3
    hidden_size: int = 24
    scaling: str = "auto"
    kernel_size: int = 3
    n_layers: int = 3
    label_length: int = 24
    threshold: float | None = None
    margin: float = 2.0
    alignment_weight: float = 0.0
    gamma: float = 1.0

    trim: bool = setting(True, "Let the labels move the ends of segments; --notrim turns it off.")
    incomplete_labels: bool = setting(False, "Unlisted stretches are unknown, not normal: anomalies may be missing.")
    supervision: str = setting(
        "windows",
        "windows, the default, or points, which trusts a label column or an exact list point by point.",
        choices=("windows", "points"),
    )


@dataclasses.dataclass(frozen=True)
class ScanConfig(FastConfig):
    @property
    def design(self) -> str:
        return "scan"


@dataclasses.dataclass(frozen=True)
class AlarmRate:
    alarms_per_week: float | None = setting(
        None,
        "The level is set so that the data raises this many alarms a week. Without dates, 200 windows count as a week. "
        f"Default: {USUAL_ALARMS}, or as many as give 20 segments to review.",
        low=1e-6,
    )

    def __post_init__(self) -> None:
        (field,) = dataclasses.fields(self)
        object.__setattr__(self, field.name, checked(type(self), field, self.alarms_per_week))

"""The settings of the fast preset."""

import dataclasses

from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import setting
from wetas_jax.methods.paper.settings import WetasConfig

MEMBERS = ("range", "drift", "peak", "shape", "excess", "surge", "level", "spectrum", "profile")


@dataclasses.dataclass(frozen=True)
class SmallConfig(WetasConfig):
    """What the fast preset shares with its predecessor."""

    kernel_size: int = 3
    threshold: float | None = None
    margin: float = 2.0
    gamma: float = 1.0
    scaling: str = "auto"
    epochs: int | None = None
    stopping: str = "last"
    learning_rate: float = 1e-2

    trim: bool = setting(True, "Let instance labels move the ends of segments; --notrim turns it off.")


@dataclasses.dataclass(frozen=True)
class FastConfig(SmallConfig):
    hidden_size: int = 16
    n_layers: int = 2
    batch_size: int = 16
    label_length: int = 24
    alignment_weight: float = 0.0

    members: str = setting(
        "auto",
        f"The networks to average, joined by +, or to choose among, joined by |: {', '.join(MEMBERS)}. "
        "Default: chosen among all.",
    )
    incomplete_labels: bool = setting(False, "Unlisted stretches are unknown, not normal: anomalies may be missing.")
    supervision: str = setting(
        "windows",
        "windows, the default, or points, which trusts a label column or an exact list point by point.",
        choices=("windows", "points"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.members != "auto" and not set(self._named) <= set(MEMBERS):
            raise InputError(
                f"members is {self.members!r}; use auto, or some of {', '.join(MEMBERS)} joined by + or |."
            )

    @property
    def chooses(self) -> bool:
        return self.members == "auto" or "|" in self.members

    @property
    def trained(self) -> tuple[str, ...]:
        return tuple(name for name in MEMBERS if self.members == "auto" or name in self._named)

    @property
    def _named(self) -> list[str]:
        return self.members.split("|" if self.chooses else "+")

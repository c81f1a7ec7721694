"""The settings of the second release's fast preset. Giving `members` selects it in place of today's."""

import dataclasses

from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import setting
from wetas_jax.methods.fast.settings import LabelsConfig

MEMBERS = ("range", "drift", "peak", "shape", "excess", "surge", "level", "spectrum", "profile")


@dataclasses.dataclass(frozen=True)
class EnsembleConfig(LabelsConfig):
    hidden_size: int = 16
    n_layers: int = 2
    batch_size: int = 16

    members: str = setting(
        "auto",
        "Trains the second release's fast preset, which has nine networks. Join names by + to average those networks, "
        f"or by | to choose among them. auto chooses among all. The names are {', '.join(MEMBERS)}.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.members != "auto" and not set(self._named) <= set(MEMBERS):
            raise InputError(
                f"members is {self.members!r}; use auto, or some of {', '.join(MEMBERS)} joined by + or |."
            )

    @property
    def chooses(self) -> bool:
        """Whether training chooses among the members, instead of averaging all that are named."""
        return self.members == "auto" or "|" in self.members

    @property
    def trained(self) -> tuple[str, ...]:
        return tuple(name for name in MEMBERS if self.members == "auto" or name in self._named)

    @property
    def _named(self) -> list[str]:
        return self.members.split("|" if self.chooses else "+")

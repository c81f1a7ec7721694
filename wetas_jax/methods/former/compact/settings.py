"""The settings of the first release's fast preset. Giving one of its own selects it in place of today's."""

import dataclasses

from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import setting
from wetas_jax.methods.fast.settings import SmallConfig


@dataclasses.dataclass(frozen=True)
class CompactConfig(SmallConfig):
    hidden_size: int = 32
    n_layers: int = 1
    alignment_weight: float = 0.3

    inputs: str = setting(
        "auto",
        "Trains the first release's fast preset, and says what its networks read: range (the excess over the normal "
        "range), drift (an excess that tolerates drift), signed (the values), magnitude (their sizes), or several "
        "joined by +. auto chooses on validation windows.",
    )
    stride: int | None = setting(
        None,
        "Trains the first release's fast preset, with this many points in each step of its network.",
        low=1,
        high=100_000,
    )
    smoothing: int | None = setting(
        None, "Trains the first release's fast preset, and averages its scores over this many steps.", low=1, high=1024
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inputs != "auto" and not set(self.inputs.split("+")) <= {"range", "drift", "signed", "magnitude"}:
            raise InputError(f"inputs is {self.inputs!r}; use auto, or range, drift, signed or magnitude joined by +.")

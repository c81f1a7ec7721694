"""Giving one of these settings selects this method in place of today's fast preset."""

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
        "Trains the fast preset of 0.1.0, whose networks see "
        "range (excess over the normal range), drift (the same, tolerant of drift), "
        "signed or magnitude, or several joined by +. Default: chosen on validation instances.",
    )
    stride: int | None = setting(
        None, "Likewise: the points per step of its network. Default: chosen.", low=1, high=100_000
    )
    smoothing: int | None = setting(
        None, "Likewise: the steps that its logits are averaged over. Default: chosen.", low=1, high=1024
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inputs != "auto" and not set(self.inputs.split("+")) <= {"range", "drift", "signed", "magnitude"}:
            raise InputError(f"inputs is {self.inputs!r}; use auto, or range, drift, signed or magnitude joined by +.")

"""The settings of the fast preset."""

import dataclasses

from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import setting
from wetas_jax.methods.paper.settings import WetasConfig


@dataclasses.dataclass(frozen=True)
class FastConfig(WetasConfig):
    hidden_size: int = 32
    kernel_size: int = 3
    n_layers: int = 1
    threshold: float | None = None
    margin: float = 2.0
    alignment_weight: float = 0.3
    gamma: float = 1.0
    scaling: str = "auto"
    epochs: int | None = None
    stopping: str = "last"
    learning_rate: float = 1e-2

    inputs: str = setting(
        "auto",
        "What the networks see: range (excess over the normal range), drift (the same, tolerant of drift), "
        "signed or magnitude, or several joined by +. Default: chosen on validation instances.",
    )
    stride: int | None = setting(None, "Points per step of the network. Default: chosen.", low=1, high=100_000)
    smoothing: int | None = setting(None, "Steps that its logits are averaged over. Default: chosen.", low=1, high=1024)
    trim: bool = setting(True, "Let instance labels shorten the segments; --notrim turns it off.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inputs != "auto" and not set(self.inputs.split("+")) <= {"range", "drift", "signed", "magnitude"}:
            raise InputError(f"inputs is {self.inputs!r}; use auto, or range, drift, signed or magnitude joined by +.")

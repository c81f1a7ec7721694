"""What the training loop needs from a method."""

import abc
from typing import Any, NamedTuple

import optax
from flax import nnx
from jaxtyping import Array, Bool, Float

from wetas_jax.config import Config


class Batch(NamedTuple):
    x: Any  # [batch, time, channels], scaled.
    real: Any  # [batch, time]: false in the padding.
    label: Any  # [batch], bool.
    weight: Any  # [batch]: 0 where an instance only fills the batch, or its label is unknown.
    key: Any  # [batch, 2], uint32: each instance's randomness, whichever device it lands on.


class Outputs(NamedTuple):
    """Logits."""

    points: Any
    instance: Any


class Learner(abc.ABC):
    """A network with its losses and its way of marking points. Every method is a pure function."""

    micro_batch: int | None = None  # Instances that a device takes at once; None is its whole share.

    def __init__(self, config: Config, channels: int, window: int, platform: str) -> None:
        self.config, self.channels, self.window, self.platform = config, channels, window, platform

    @abc.abstractmethod
    def network(self, rngs: nnx.Rngs) -> nnx.Module: ...

    @abc.abstractmethod
    def optimizer(self, steps: int) -> optax.GradientTransformation: ...

    @abc.abstractmethod
    def forward(self, network: nnx.Module, batch: Batch, *, training: bool) -> Outputs: ...

    @abc.abstractmethod
    def losses(self, outputs: Outputs, batch: Batch) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
        """The classification loss and the alignment loss."""

    @abc.abstractmethod
    def segment(self, outputs: Outputs, batch: Batch) -> Bool[Array, "batch time"]:
        """The anomalous points of each instance, supposing that it is anomalous."""

"""All that training and prediction know of a method.

Methods vary in their inputs (`Preparation`), their `Objective` and their `Decoding`. Each of the three has defaults.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

from wetas_dtw.runtime import choose_backend
from wetas_jax.base.errors import InputError
from wetas_jax.data.series import REVIEWED, Dataset
from wetas_jax.data.splits.scaling import Scaler, fit_scaler
from wetas_jax.data.splits.windows import Windows
from wetas_jax.training.decoding import Cutoff, Decision, Decoding, Scored
from wetas_jax.training.inputs import Batch, Beliefs, Inputs, Preparation, Scores
from wetas_jax.training.objective import Objective
from wetas_jax.training.settings import Config

# A method's own file needs no other module of this package.
__all__ = ["Batch", "Beliefs", "Cutoff", "Decision", "Inputs", "Learner", "Predictor", "Scored", "Scores"]

ConfigT = TypeVar("ConfigT", bound=Config)
_LEAST_REST = 0.1  # The unmarked points need to be this share of a window for their median to be trusted.
# Integrated gradients cut their path at these shares. They lie closer near the start, where logits rise fastest.
_PATH = np.array([0.02, 0.08, 0.2, 0.45, 0.8, 1.0], np.float32) ** 1.5


class Predictor(Preparation, Decoding, abc.ABC, Generic[ConfigT]):
    """What a trained model needs of its method: a network, between the inputs and the decoding."""

    micro_batch: int | None = None  # The windows that a device takes at once. None means its whole share.

    def __init__(self, config: ConfigT, channels: int, window: int, platform: str, *, labels: int = 1) -> None:
        """Chooses the back end. `labels` is the length of the sequential labels, without their two ends."""
        self.config, self.channels, self.window, self.platform = config, channels, window, platform
        try:
            self.backend = choose_backend(config.dtw_backend, "segment", (labels + 2, window), platform)
        except ValueError as error:
            raise InputError(str(error)) from error
        # Whether the method may use the CPU kernels.
        self.native = platform == "cpu" and config.dtw_backend in ("auto", "native")

    @abc.abstractmethod
    def network(self, rngs: nnx.Rngs) -> nnx.Module: ...

    @abc.abstractmethod
    def scores(self, network: Any, batch: Batch) -> Scores: ...

    def point_logits(self, network: Any, batch: Batch) -> Float[Array, "batch time"]:
        return self.scores(network, batch).points.mean(1)

    def reference(self, batch: Batch, marks: np.ndarray) -> Any:
        """Returns what `contributions` compares with: the median of the unmarked points, [batch, 1, channels].

        Unlike its neighbours, it runs on the host.
        """
        neutral = np.zeros_like(batch.x[:, :1])
        for row, rest in enumerate(batch.real & ~marks):
            if rest.sum() > _LEAST_REST * self.window:
                neutral[row] = np.median(batch.x[row, rest], axis=0)
        return neutral

    def contributions(
        self, network: Any, batch: Batch, marks: Bool[Array, "batch time"], neutral: Any
    ) -> Float[Array, "batch time channels"]:
        """What each value adds to the marked logits, by integrated gradients (Sundararajan et al., 2017)."""
        change = jnp.where(marks[..., None], batch.x - neutral, 0)

        def _marked_logits(x: Array) -> Array:
            return jnp.where(marks, self.point_logits(network, batch._replace(x=x)), 0).sum()

        def _add(total: Array, piece: tuple) -> tuple[Array, None]:
            end, length = piece
            return total + length * jax.grad(_marked_logits)(batch.x - (1 - end + length / 2) * change), None

        return change * jax.lax.scan(_add, jnp.zeros_like(change), (_PATH, np.diff(_PATH, prepend=np.float32(0))))[0]


class Learner(Predictor[ConfigT], Objective):
    """A method that can be trained. It must give `network`, `scores` and `losses`, and may override the rest."""

    config: ConfigT

    @classmethod
    def prepared(cls, config: ConfigT, dataset: Dataset) -> Dataset:
        """The dataset to train on, where the method reads its labels in a way of its own."""
        return dataset

    @classmethod
    def adapted(cls, config: ConfigT, train: Windows) -> ConfigT:
        """The settings to train with, where they depend on how much there is to learn from."""
        return config

    def initial_state(self, seed: int) -> nnx.State:
        return self._initializer(np.int32(seed))

    @functools.cached_property
    def _initializer(self) -> Callable[[np.int32], nnx.State]:
        """Draws the initial weights. Runs with other seeds share this compiled function."""
        return jax.jit(lambda seed: nnx.state(self.network(nnx.Rngs(jax.random.key(seed)))))

    def fit_scaler(self, train: Windows, valid: Windows) -> Scaler:
        return fit_scaler(train, self.config.scaling)

    def remarks(self, train: Windows, valid: Windows) -> list[str]:
        """What the user should know about this method's use of these labels."""
        remarks = []
        if train.holding(*REVIEWED).any() or valid.holding(*REVIEWED).any():
            remarks.append(
                "This method uses reviewed spans only as labels of windows. The fast preset learns their ends."
            )
        if any(one.point_labels is not None for one in train.series):
            remarks.append(
                "This method trains on one label for each window. Only the fast preset has --supervision=points."
            )
        return remarks

    def provisional(self, threshold: float) -> Decision | None:
        """The decision while training goes on, given tau*. None if there is no model before `conclude`."""
        return {"threshold": threshold}

    def conclude(self, threshold: float, scored: Callable[[str], Scored], beliefs: Beliefs) -> tuple[ConfigT, Decision]:
        """The final model's settings and decision. `scored` scores "train" or "valid" with the kept weights."""
        return self.config, {"threshold": threshold}

"""All that training and prediction know of a method."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Bool, Float
from scipy.special import expit

from wetas_dtw.runtime import choose_backend
from wetas_jax.base.errors import InputError
from wetas_jax.data.series import REVIEWED, Series
from wetas_jax.data.splits.instances import Instances
from wetas_jax.data.splits.scaling import Scaler, fit_scaler
from wetas_jax.training.settings import Config

ConfigT = TypeVar("ConfigT", bound=Config)
InputsT = TypeVar("InputsT", bound="Inputs")
_LEAST_REST = 0.1  # The unmarked points need to be this share of a window for their median to be trusted.
# Integrated gradients cut their path at these shares. They lie closer near the start, where logits rise fastest.
_PATH = np.array([0.02, 0.08, 0.2, 0.45, 0.8, 1.0], np.float32) ** 1.5


class Batch(NamedTuple):
    x: Any  # [batch, time, channels], scaled.
    real: Any  # [batch, time]: false in the padding.
    label: Any  # [batch], bool.
    weight: Any = None  # [batch]: 0 where an instance only fills the batch, or its label is unknown.
    noise: Any = None  # [batch, channels], standard normal: the same whichever device an instance lands on.
    seed: Any = None  # [batch], uint32: for an instance's random draws in training.
    extra: Any = None  # Whatever else the method's `Inputs` give it, as a tree of arrays [batch, ...].
    targets: Any = None  # Any labels beyond `label`, as such a tree. Only training batches have them.


class Scores(NamedTuple):
    """Logits of each member. Members are networks that train side by side; most methods have one."""

    points: Any  # [instances, members, time]
    instance: Any  # [instances, members]
    loss: Any  # [instances, members]: what validation minimises, for the batch's labels.
    extra: Any = None  # Whatever else the method's `decide` needs. The devices give it as arrays [instances, ...].


class Scored(NamedTuple):
    scores: Scores
    instances: Instances


Decision = dict[str, float]  # The numbers that turn scores into segments. `threshold` is tau*, as a logit.


class Cutoff(NamedTuple):
    """How a decision treats the scores that the user sees. The report draws it."""

    logit: float | None  # It has the scale of `series_logits`, and is None where no one line divides the scores.
    meaning: str  # Whole sentences for the user, who sees the logit as "the line".


class Inputs:
    """Makes the batches of some instances, on the host."""

    def __init__(self, instances: Instances, scaler: Scaler) -> None:
        self.instances = instances
        self.scales = [scaler.scale(series, instances.window) for series in instances.series]

    def batch(self, indices: np.ndarray) -> Batch:
        return Batch(*self.instances.gather(indices, self.scales), self.instances.labels[indices])

    def targets(self, indices: np.ndarray) -> Any:
        """The `targets` of a training batch of these instances."""
        return None

    def completed(self, scores: Scores, indices: np.ndarray) -> Scores:
        """Adds to the scores of these instances what `decide` needs from the host."""
        return scores

    def part(self, instances: Instances, first: int) -> "Inputs":
        """Returns the inputs of some of these instances, which follow one another from the index `first` on."""
        return Part(self, instances, first)


class Part(Inputs, Generic[InputsT]):
    """The inputs of some `instances`, which lie within a larger set from the index `first` on."""

    def __init__(self, whole: InputsT, instances: Instances, first: int) -> None:
        self.instances, self.whole, self.first = instances, whole, first

    def batch(self, indices: np.ndarray) -> Batch:
        return self.whole.batch(indices + self.first)

    def completed(self, scores: Scores, indices: np.ndarray) -> Scores:
        return self.whole.completed(scores, indices + self.first)


class Learner(abc.ABC, Generic[ConfigT]):
    """A method. It must give a network, losses and scores; the rest has defaults, which it may override."""

    loss_names: tuple[str, ...] = ("classification_loss", "alignment_loss")  # The losses' columns in history.csv.
    micro_batch: int | None = None  # The instances that a device takes at once. None means its whole share.
    headline = "f1"  # The metric by which the method is usually judged.
    # Whether it also trains on the validation split, and scores each instance with networks that did not see it.
    cross_validates = False
    is_fused = False  # Whether one CPU kernel computes `loss_sums` and its gradient.
    # The precision of matrix products in training. Scoring always has all of float32's, so that a model finds the same
    # segments on every device. Left to themselves, a GPU would multiply in TF32 and a TPU in bfloat16.
    precision = "float32"
    has_sensitivity = True  # Whether `lowered` can move its decision.

    def __init__(self, config: ConfigT, channels: int, window: int, platform: str, *, labels: int = 1) -> None:
        """Chooses the back end. `labels` is the length of the sequential labels, without their two ends."""
        self.config, self.channels, self.window, self.platform = config, channels, window, platform
        try:
            self.backend = choose_backend(config.dtw_backend, "segment", (labels + 2, window), platform)
        except ValueError as error:
            raise InputError(str(error)) from error
        # Whether the method may use the CPU kernels.
        self.native = platform == "cpu" and config.dtw_backend in ("auto", "native")

    @classmethod
    def adapted(cls, config: ConfigT, train: Instances) -> ConfigT:
        """The settings to train with, where they depend on how much there is to learn from."""
        return config

    @classmethod
    def for_motion(cls, config: ConfigT, train: Instances) -> ConfigT:
        """Returns the adapted settings, changed to suit channels that are a video's motion features."""
        return config

    # On the devices.

    @abc.abstractmethod
    def network(self, rngs: nnx.Rngs) -> nnx.Module: ...

    @abc.abstractmethod
    def losses(self, network: Any, batch: Batch) -> tuple[Float[Array, " batch"], ...]:
        """Returns each instance's loss under each of `loss_names`. Training minimises their sum."""

    @abc.abstractmethod
    def scores(self, network: Any, batch: Batch) -> Scores: ...

    def loss_sums(self, network: Any, batch: Batch) -> Float[Array, " losses"]:
        """Returns the weighted sum of each loss over the batch."""
        return (jnp.stack(self.losses(network, batch)) * batch.weight[None]).sum(1)

    def initial_state(self, seed: int) -> nnx.State:
        return self._initializer(np.int32(seed))

    @functools.cached_property
    def _initializer(self) -> Callable[[np.int32], nnx.State]:
        """Draws the initial weights. Runs with other seeds share this compiled function."""
        return jax.jit(lambda seed: nnx.state(self.network(nnx.Rngs(jax.random.key(seed)))))

    def upgraded(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Returns the arrays of a saved model or training state, with any parameters that were added since."""
        return arrays

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        return optax.adam(self.config.learning_rate)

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

    # From series to batches.

    def instances(self, series: Sequence[Series]) -> Instances:
        """Cuts the series into instances. By default they are padded on the left, as in the paper."""
        return Instances(series, self.window, pad_left=True)

    def fit_scaler(self, train: Instances, valid: Instances) -> Scaler:
        return fit_scaler(train, self.config.scaling)

    def restore_scaler(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Scaler:
        return Scaler.restored(header, arrays)

    def inputs(self, instances: Instances, scaler: Any, split: str | None = None) -> Inputs:
        """Returns the maker of batches. `split` is "train" or "valid" if training reads them in every epoch."""
        return Inputs(instances, scaler)

    # Between epochs.

    def epochs(self, steps_per_epoch: int) -> int:
        assert self.config.epochs, "a method whose settings leave the epochs open chooses them here"
        return self.config.epochs

    def weights(self, train: Instances) -> np.ndarray:
        """Each training instance's weight in the loss. Those at 0 are left out."""
        return np.ones(len(train), np.float32)

    def usable(self, train: Instances) -> np.ndarray:
        """Whether anything is known of each instance that the losses can use."""
        return train.labels | train.normal

    def order(self, train: Instances, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The instances of one epoch, in turn. Every epoch has as many."""
        return rng.permutation(np.flatnonzero(weights))

    def doubtful(self, train: Instances) -> np.ndarray:
        """Returns the instances whose weight depends on their score. They are those that share a bag with others."""
        alone = np.zeros(len(train), bool)
        alone[train.bags[np.diff(train.bags)[:, 0] == 1, 0]] = True
        return np.flatnonzero(train.labels & ~alone)

    def choose(self, scores: Scores, valid: Instances) -> list[int]:
        """Returns the members whose average score the validation figures judge."""
        return [0]

    def validated(self, valid: Instances, logits: np.ndarray) -> np.ndarray:
        """The instances that the validation loss counts."""
        return valid.labelled(logits)

    def remarks(self, train: Instances, valid: Instances) -> list[str]:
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

    # From scores to segments.

    def provisional(self, threshold: float) -> Decision | None:
        """The decision while training goes on, given tau*. None if there is no model before `conclude`."""
        return {"threshold": threshold}

    def conclude(self, threshold: float, scored: Callable[[str], Scored]) -> tuple[ConfigT, Decision]:
        """The final model's settings and decision. `scored` scores "train" or "valid" with the kept weights."""
        return self.config, {"threshold": threshold}

    def alternatives(self, decision: Decision) -> dict[str, Decision]:
        """Other decisions for the same scores. metrics.json has the figures of each under its name."""
        return {}

    def lowered(self, decision: Decision, nats: float) -> Decision:
        """The decision that asks for so many nats less evidence before it marks a point. `nats` may be negative.

        This default and that of `cutoff` serve a decision whose `threshold` and `level` are logits of points.
        """
        return decision | {name: decision[name] - nats for name in ("threshold", "level") if name in decision}

    def cutoff(self, decision: Decision) -> Cutoff:
        """Where the decision lies among the point scores, and what it means there."""
        if "level" in decision:
            return Cutoff(
                decision["level"],
                "A segment needs scores that stay above the line for a while, or rise well above it. The model "
                "then moves its ends as the labels taught it, so they need not lie on the line, and a short segment "
                "may vanish.",
            )
        return Cutoff(decision.get("threshold"), "A point is marked where its score reaches the level.")

    def advice(self, decision: Decision, train: Scored, valid: Scored) -> str | None:
        """A warning at the end of a run, if another setting would serve the user better."""
        return None

    def decide(self, scores: Scores, instances: Instances, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        """Returns whether each point of each series is anomalous, and whether each instance is."""
        marked = instances.per_series(scores.points[:, 0] >= decision["threshold"])
        return marked, instances.peaks(marked)

    def series_logits(self, scores: Scores, instances: Instances, decision: Decision) -> list[np.ndarray]:
        """The point scores that the user sees."""
        return instances.per_series(scores.points.mean(1))

    def rate(self, peaks: np.ndarray, decision: Decision) -> dict[str, np.ndarray]:
        """The `score` of segments with these highest logits, and any further columns."""
        return {"score": expit(peaks).round(4)}

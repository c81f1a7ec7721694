"""The fast preset: small networks on fixed views of the signal, whose probabilities are averaged and cut by DTW."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array
from scipy.special import expit

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import Dataset, Series
from wetas_jax.data.splits.folds import EVERY_FOLD, FOLDS
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast import conclusion, ensemble, fused, kernel, lookalikes, marking, setting_aside
from wetas_jax.methods.fast.ensemble import Ensemble
from wetas_jax.methods.fast.excerpts import Measured
from wetas_jax.methods.fast.inputs import BOUND, KernelInputs, MeasuredInputs, Viewed
from wetas_jax.methods.fast.losses import listed_logit, point_loss, span_alignment_loss
from wetas_jax.methods.fast.measuring import measure
from wetas_jax.methods.fast.references import References
from wetas_jax.methods.fast.sampling import BalancedSampling
from wetas_jax.methods.fast.settings import FastConfig
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.methods.fast.teaching import TrainingInputs
from wetas_jax.methods.paper.losses import classification_loss
from wetas_jax.training.learner import Batch, Beliefs, Decision, Inputs, Learner, Scored, Scores
from wetas_jax.training.steps import Params, Steps

_WINDOWS_PER_EPOCH = 8  # Training has one epoch for this many anomalous windows, within the two limits below.
_FEWEST_EPOCHS = 9
_MOST_EPOCHS = 14
_WEIGHT_DECAY = 0.1
_POINT_WEIGHT = 4  # The loss on labelled points counts this many times as much as that on the window's label.


class FastLearner(BalancedSampling, Learner[FastConfig]):
    """The fast preset. Its `Scores` have a logit for each step, where other methods have one for each point."""

    cross_validates = True

    def __init__(self, config: FastConfig, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform, labels=config.label_length)
        self.grid = Grid(window)
        # This is the one choice between JAX and the CPU kernel, which give the same results up to rounding. The kernel
        # scores new windows and names their channels, so that `predict` and `watch` compile no network.
        self._uses_kernel = self.native and kernel.is_available()
        # The kernel scores training's windows too, unless several devices can share that work.
        self._kernel_scores_training = self._uses_kernel and jax.device_count() == 1
        # The kernel computes the training loss with its gradient, but does not know the alignment loss.
        self.is_fused = self._uses_kernel and not config.alignment_weight and fused.is_available()
        self._packed: tuple[Params, kernel.Struct] | None = None  # The latest weights that the kernel was given.

    @classmethod
    def prepared(cls, config: FastConfig, dataset: Dataset) -> Dataset:
        by_points, dataset = config.supervision == "points", setting_aside.cleaned(dataset)
        return lookalikes.set_aside(dataset, by_points=by_points) if config.incomplete_labels else dataset

    @classmethod
    def adapted(cls, config: FastConfig, train: Windows) -> FastConfig:
        if config.supervision == "points" and all(one.point_labels is None for one in train.series):
            raise InputError(
                "--supervision=points needs a label for each point: a --label_column, or --labels with "
                "--label_kind=exact if the incidents' ends are exact."
            )
        wanted = min(max(math.ceil(len(train.bags) / _WINDOWS_PER_EPOCH), _FEWEST_EPOCHS), _MOST_EPOCHS)
        return dataclasses.replace(config, epochs=config.epochs or wanted)

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return Ensemble(self.config, self.channels, self.window, 0)

    def initial_state(self, seed: int) -> nnx.State:
        return nnx.state(Ensemble(self.config, self.channels, self.window, seed))

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        schedule = optax.cosine_onecycle_schedule(steps, self.config.learning_rate)
        return optax.flatten(optax.adamw(schedule, weight_decay=_WEIGHT_DECAY))  # One vector compiles sooner than many.

    def losses(self, network: Ensemble, batch: Batch) -> tuple[Array, Array]:
        """Each loss is a mean over the members, and over the two replicas that may train on the window."""
        config, targets = self.config, batch.targets
        replicas = (batch.extra.fold[:, None] + jnp.arange(1, FOLDS)[None]) % FOLDS
        steps, window = network(batch.extra, batch.real, replicas, batch.seed)
        if config.incomplete_labels:
            window = listed_logit(window, targets.unlisted[:, None, None])
        loss = classification_loss(window, batch.label[:, None, None]).mean((1, 2))
        loss = targets.weight * loss + _POINT_WEIGHT * point_loss(steps, targets.points[:, None, None]).mean((1, 2))
        if not config.alignment_weight:
            return loss, jnp.zeros_like(loss)
        logits = jnp.where(batch.real[:, None, None, :: self.grid.stride], _bounded(steps), -BOUND)
        rows, labels = jax.lax.collapse(logits, 0, 3), batch.label.repeat(window[0].size)
        hinge = span_alignment_loss(rows, labels, config.margin, config.gamma, self.backend)
        return loss, config.alignment_weight * hinge.reshape(len(loss), -1).mean(1)

    def loss_sums(self, network: Ensemble, batch: Batch) -> Array:
        # A window that all replicas must train on takes a fold at random.
        fold = jnp.where(batch.extra.fold == EVERY_FOLD, (batch.seed % FOLDS).astype(jnp.int32), batch.extra.fold)
        batch = batch._replace(extra=batch.extra._replace(fold=fold))
        if not self.is_fused:
            return super().loss_sums(network, batch)
        return jnp.stack([fused.total_loss(network, batch, point_weight=_POINT_WEIGHT), jnp.float32(0)])

    def scores(self, network: Ensemble, batch: Batch) -> Scores:
        """A window that training has is scored by the replica that never saw it, and any other by the mean of all."""
        steps, window = (_bounded(one).mean(2) for one in network(batch.extra, batch.real, _judges(batch.extra)))
        steps = jnp.where(batch.real[:, None, :: self.grid.stride], steps, -BOUND)
        return Scores(steps, window, classification_loss(window, batch.label[:, None]))

    def reference(self, batch: Batch, marks: np.ndarray) -> np.ndarray:
        """The share of each step that is marked."""
        return self.grid.shares(marks)

    def contributions(self, network: Ensemble, batch: Batch, marks: Array, neutral: Array) -> Array:
        """Returns each channel's contribution to the marked logits. One replica is enough to rank them."""

        def _logits(seen: Viewed) -> Array:
            return network(seen, batch.real, _judges(seen)[:, :1]).steps[:, :, 0]

        by_step = ensemble.contributions(_logits, batch.extra, neutral, self.grid)
        return by_step.repeat(self.grid.stride, axis=1)[:, : self.window]

    def windows(self, series: Sequence[Series]) -> Windows:
        return Windows(series, self.window, incomplete=self.config.incomplete_labels)

    def fit_scaler(self, train: Windows, valid: Windows) -> References:
        return References.fit(train, valid, self.config.scaling, by_points=self.config.supervision == "points")

    def restore_scaler(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> References:
        return References.restored(header, arrays)

    def inputs(self, windows: Windows, scaler: References, split: str | None = None) -> Inputs:
        if split == "train":
            networks = self._networks if self._kernel_scores_training else None
            return TrainingInputs(windows, scaler, self.config.supervision, networks)
        parts = measure(scaler, scaler.shown(windows), training=False)
        return self.measured_inputs(windows, parts, scaler)

    def measured_inputs(self, windows: Windows, parts: Sequence[Measured], references: References) -> Inputs:
        """The inputs of new windows. On a CPU the kernel scores them, and nothing needs to be compiled."""
        measured = MeasuredInputs(windows, parts, references)
        return KernelInputs(measured, windows, 0, self._networks) if self._uses_kernel else measured

    def _networks(self, steps: Steps, params: Params) -> kernel.Struct:
        """Returns the weights as the kernel reads them."""
        if self._packed is None or self._packed[0] is not params:
            network = cast(Ensemble, steps.network({name: np.asarray(one) for name, one in params.items()}))
            weights = np.asarray(network.packed())
            self._packed = params, kernel.struct(weights, weights.shape[1], *network.layout())
        return self._packed[1]

    def remarks(self, train: Windows, valid: Windows) -> list[str]:
        if self.config.supervision == "windows" and any(one.point_labels is not None for one in train.series):
            return [
                "Training uses one label for each window. If your labels' ends are exact, try --supervision=points."
            ]
        return []

    def provisional(self, threshold: float) -> None:
        return None

    def conclude(
        self, threshold: float, scored: Callable[[str], Scored], beliefs: Beliefs
    ) -> tuple[FastConfig, Decision]:
        return self.config, conclusion.conclude(self.config, self.backend, scored("train"), scored("valid"), beliefs)

    def decide(self, scores: Scores, windows: Windows, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        found = marking.segments(Scored(scores, windows), decision, self.config.label_length, self.backend)
        marked = marking.marks(found, scores, windows, decision)
        return marked, windows.peaks(marked)

    def series_logits(self, scores: Scores, windows: Windows, decision: Decision) -> list[np.ndarray]:
        return windows.per_series(self.grid.rows(marking.step_logits(scores, decision)))

    def credited(self, totals: np.ndarray, scaler: References, decision: Decision) -> np.ndarray:
        """The rule's channel gets the rule's weight where the rule marks, and the networks' channels share the rest."""
        blocks = scaler.blocks(totals)
        if scaler.rule is None:
            return blocks.sum(1)
        if (clue := scaler.rule.channel - blocks.shape[2]) < 0:
            its = np.eye(blocks.shape[2])[None, scaler.rule.channel]
        else:
            its = _normalised(np.abs(blocks[:, 1 + clue]))
        weight, marked_share = decision["weight_rule"], totals[:, -2:-1] / totals[:, -1:].clip(1)
        return (1 - weight) * _normalised(blocks.sum(1)) + weight * marked_share * its

    def rate(self, peaks: np.ndarray, decision: Decision) -> dict[str, np.ndarray]:
        confidence = expit(decision["confidence_slope"] * peaks + decision["confidence_offset"])
        return {"score": expit(peaks).round(6), "confidence": confidence.round(4)}


def _normalised(totals: np.ndarray) -> np.ndarray:
    return totals / (np.abs(totals).sum(1, keepdims=True) + 1e-9)


def _judges(seen: Viewed) -> Array:
    """The replicas that score each window: [batch, FOLDS]."""
    return jnp.where(seen.fold[:, None] < 0, jnp.arange(FOLDS)[None], seen.fold[:, None] % FOLDS)


def _bounded(logits: Array) -> Array:
    return BOUND * jnp.tanh(logits / BOUND)

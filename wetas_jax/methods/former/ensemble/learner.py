"""Trains small networks, the members, each on its own view of the signal. Held-out instances pick those to keep."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array
from scipy.special import expit

from wetas_jax.data.splits.instances import Instances
from wetas_jax.methods.fast.losses import linear_softmax, span_alignment_loss
from wetas_jax.methods.fast.sampling import SamplingLearner
from wetas_jax.methods.former.ensemble import conclusion
from wetas_jax.methods.former.ensemble.decoding import PEAK_RULE, Decoder, joined
from wetas_jax.methods.former.ensemble.ensemble import BOUND, MONOTONE, Ensemble
from wetas_jax.methods.former.ensemble.inputs import FOLDS, EnsembleInputs
from wetas_jax.methods.former.ensemble.norms import Norms
from wetas_jax.methods.former.ensemble.settings import EnsembleConfig
from wetas_jax.methods.former.ensemble.spans import listed_logit, log_sum_exp, point_loss
from wetas_jax.methods.former.ensemble.views import Geometry
from wetas_jax.methods.paper.losses import classification_loss
from wetas_jax.training.learner import Batch, Cutoff, Decision, Scored, Scores

_UPDATE_VALUES = 1.2e8  # Training reads about this many values, which keeps it under a minute on two cores.
_UPDATES = 480, 1280  # The fewest and the most updates.
_FEW_UPDATES = 256
# With fewer anomalous instances than this, only _FEW_MEMBERS train, for _FEW_UPDATES. So few instances cannot teach the
# larger networks, and are soon learnt.
_FEW_ANOMALOUS = 10
_FEW_MEMBERS = "range|drift|excess|surge|profile"
# On a video's motion features these members are averaged, because flicker in the flow would mislead a choice.
_MOTION_MEMBERS = "range+shape+excess+surge+level+profile"
_SHORT_CLIP = 10  # A clip of fewer windows than this gets no norm of its own, because one event may fill its opening.
_POINT_WEIGHT = 10  # The weight of the loss on points, relative to that on instances, where every point has a label.
_SCORE_SCALE = 4  # Divides the logits that users see, so that strong anomalies still differ in their scores.
_EPOCH_UPDATES = 32  # The fewest updates in an epoch, so that validation stays a small part of the work.
_WARM_UP = 0.1  # The share of the updates during which the step size rises.
_FIRST_RATE = 25  # The peak step size divided by the first.
_WEIGHT_DECAY = 0.05  # The decay is strong, because there are few anomalies to fit.
_WITHIN_BOUND = 0.9999  # Keeps arctanh finite where a logit has rounded to the bound itself.
_VALUES_AT_ONCE = 1 << 17  # About this many values fit in a CPU's cache.


class EnsembleLearner(SamplingLearner[EnsembleConfig]):
    """Scores each member separately while there is a choice among them, and otherwise scores their average."""

    def __init__(self, config: EnsembleConfig, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform, labels=config.label_length)
        self.geometry = Geometry.of(config, window)
        if platform == "cpu":  # The size is a power of two, so that it divides the usual batch.
            self.micro_batch = 1 << max(1, _VALUES_AT_ONCE // (window * channels)).bit_length()

    @classmethod
    def adapted(cls, config: EnsembleConfig, train: Instances) -> EnsembleConfig:
        config = super().adapted(config, train)
        if len(train.bags) >= _FEW_ANOMALOUS:
            return config
        epochs = _epochs(_FEW_UPDATES, max(len(train) / config.batch_size, _EPOCH_UPDATES))
        members = _FEW_MEMBERS if config.members == "auto" else config.members
        return dataclasses.replace(config, members=members, epochs=config.epochs or epochs)

    @classmethod
    def for_motion(cls, config: EnsembleConfig, train: Instances) -> EnsembleConfig:
        if config.scaling == "auto" and np.median(list(map(len, train.series))) < _SHORT_CLIP * train.window:
            config = dataclasses.replace(config, scaling="train")
        return dataclasses.replace(config, members=_MOTION_MEMBERS) if config.members == "auto" else config

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return Ensemble(self.config, self.channels, self.window, 0)

    def initial_state(self, seed: int) -> nnx.State:
        return nnx.state(Ensemble(self.config, self.channels, self.window, seed))

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        peak, warm_up = self.config.learning_rate, int(_WARM_UP * steps)
        schedule = optax.warmup_cosine_decay_schedule(peak / _FIRST_RATE, peak, warm_up, steps)
        # An update of one flat vector compiles faster than one of many arrays.
        return optax.flatten(optax.adamw(schedule, weight_decay=_WEIGHT_DECAY))

    def losses(self, network: Ensemble, batch: Batch) -> tuple[Array, Array]:
        """Returns both losses, averaged over the members and over the replicas that may train on each instance."""
        config = self.config
        allowed = (jnp.arange(FOLDS)[None] != batch.extra.fold[:, None]) / (FOLDS - 1)
        classification = alignment = jnp.zeros(len(batch.label), jnp.float32)
        # Members with one resolution and one pooling share a call of each loss.
        for (step, peaked), group in itertools.groupby(config.trained, lambda one: (self._stride(one), one == "peak")):
            names = list(group)
            parts = [network(name, batch, training=True) for name in names]
            shares = jnp.concatenate(
                [allowed if part.shape[1] > 1 else jnp.ones_like(allowed[:, :1]) for part in parts], 1
            )
            logits, real, label = jnp.concatenate(parts, axis=1), batch.real[:, None, ::step], batch.label[:, None]
            pooled = log_sum_exp(logits, real) if peaked else linear_softmax(logits, real)
            if config.incomplete_labels:
                pooled = listed_logit(pooled, network.trust())
            terms = classification_loss(pooled, label)
            if batch.targets is not None:
                pointwise = np.repeat([self._point_weight(name) for name in names], [part.shape[1] for part in parts])
                terms *= batch.targets.weight[:, None]
                terms += pointwise[None].astype(np.float32) * point_loss(logits, batch.targets.points, step)
            classification += (shares * terms).sum(1)
            if config.alignment_weight:
                rows, labels = jax.lax.collapse(jnp.where(real, logits, -BOUND), 0, 2), label.repeat(shares.shape[1])
                hinge = span_alignment_loss(rows, labels, config.margin, config.gamma, self.backend)
                alignment += config.alignment_weight * (shares * hinge.reshape(shares.shape)).sum(1)
        return classification / len(config.trained), alignment / len(config.trained)

    def scores(self, network: Ensemble, batch: Batch) -> Scores:
        """Scores a training instance with the replica that never saw it, and any other with the replicas' mean."""
        points = self._member_logits(network, batch)
        points = points if self.config.chooses else points.mean(1, keepdims=True)
        pooled = linear_softmax(points, batch.real[:, None])
        return Scores(points, pooled, classification_loss(pooled, batch.label[:, None]))

    def reference(self, batch: Batch, marks: np.ndarray) -> None:
        return None

    def contributions(self, network: Ensemble, batch: Batch, marks: Array, neutral: None) -> Array:
        """Returns each view's change from a neutral view, times the gradient halfway between the two.

        The neutral view is 0 for an excess. For any other view, it is the mean over the unmarked steps.
        """

        def _change(name: str, view: Array) -> Array:
            if name in MONOTONE:
                return view
            stride, halo, _ = self.geometry.layout(name)
            rest = (batch.real & ~marks)[:, ::stride, None, None]
            return view - (view[:, halo : halo + rest.shape[1]] * rest).sum(1, keepdims=True) / (
                1 + rest.sum(1, keepdims=True)
            )

        def _marked_logits(views: dict[str, Array]) -> Array:
            moved = batch._replace(extra=batch.extra._replace(views=views))
            return jnp.where(marks[:, None], self._member_logits(network, moved), 0).sum()

        changes = {name: _change(name, view) for name, view in batch.extra.views.items()}
        gradients = jax.grad(_marked_logits)({name: batch.extra.views[name] - changes[name] / 2 for name in changes})
        total = jnp.zeros((), jnp.float32)
        for name, change in changes.items():
            stride, halo, _ = self.geometry.layout(name)
            total += (gradients[name] * change).sum(2)[:, halo:].repeat(stride, axis=1)[:, : self.window] / stride
        return total

    def _point_weight(self, member: str) -> float:
        """Returns the weight of a member's loss on points.

        Reviewed spans do not train the members that only weigh excesses. Those cannot learn ends from a few spans, and
        would forget the other anomalies.
        """
        if self.config.supervision == "points":
            return _POINT_WEIGHT * (member != "peak")
        return float(member not in MONOTONE)

    def _stride(self, member: str) -> int:
        return self.geometry.layout(member).stride

    def _member_logits(self, network: Ensemble, batch: Batch) -> Array:
        fold = batch.extra.fold[:, None]
        shares = jnp.where(fold < 0, 1 / FOLDS, jnp.arange(FOLDS)[None] == fold)[..., None]
        members = [(shares * network(name, batch)).sum(1).repeat(self._stride(name), 1) for name in self.config.trained]
        return jnp.stack([logits[:, : self.window] for logits in members], axis=1)

    def fit_scaler(self, train: Instances, valid: Instances) -> Norms:
        return Norms.fit(train, valid, self.config.scaling)

    def restore_scaler(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Norms:
        return Norms.restored(header, arrays)

    def inputs(self, instances: Instances, scaler: Norms, split: str | None = None) -> EnsembleInputs:
        return EnsembleInputs(instances, scaler, split, self.geometry, self.config)

    def order(self, train: Instances, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.balanced(train, weights, rng, max(len(train), _EPOCH_UPDATES * self.config.batch_size))

    def epochs(self, steps_per_epoch: int) -> int:
        updates = np.clip(_UPDATE_VALUES // (self.config.batch_size * self.window * self.channels), *_UPDATES)
        return self.config.epochs or _epochs(updates, steps_per_epoch)

    def choose(self, scores: Scores, valid: Instances) -> list[int]:
        """Returns the half of the members with the lower loss. This choice holds only while training goes on."""
        trusted = valid.labelled(scores.instance.mean(1))
        weights = 1 / np.bincount(valid.labels[trusted])[valid.labels[trusted].astype(int)]
        return np.argsort(weights @ scores.loss[trusted], kind="stable")[: -(-scores.loss.shape[1] // 2)].tolist()

    def conclude(self, threshold: float, scored: Callable[[str], Scored]) -> tuple[EnsembleConfig, Decision]:
        return conclusion.conclude(self.config, self.backend, scored("train"), scored("valid"))

    def decide(self, scores: Scores, instances: Instances, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        decoder = Decoder(self.window, decision["smoothing"], self.config.label_length, self.backend)
        found = decoder.find(_logits(scores, instances, decision), decision["level"])
        marked = found.above(decision["threshold"]).moved(decision["trim_start"], decision["trim_end"]).marked()
        return marked, instances.peaks(marked)

    def series_logits(self, scores: Scores, instances: Instances, decision: Decision) -> list[np.ndarray]:
        """Returns the logits without the tanh that bounds them, so that strong anomalies still differ."""
        return [_unbounded(one) for one in _logits(scores, instances, decision)]

    def cutoff(self, decision: Decision) -> Cutoff:
        peak = np.clip(max(decision["threshold"], decision["level"]), -BOUND, BOUND)
        return Cutoff(float(_unbounded(peak)), PEAK_RULE)

    def rate(self, peaks: np.ndarray, decision: Decision) -> dict[str, np.ndarray]:
        bounded = BOUND / _WITHIN_BOUND * np.tanh(peaks * _SCORE_SCALE / BOUND)
        confidence = expit(decision["confidence_slope"] * bounded + decision["confidence_offset"])
        return {"score": expit(peaks).round(6), "confidence": confidence.round(4)}


def _logits(scores: Scores, instances: Instances, decision: Decision) -> list[np.ndarray]:
    return joined(scores.points[:, 0], instances, decision["smoothing"], decision["bridging"])


def _unbounded(logits: np.ndarray) -> np.ndarray:
    return BOUND / _SCORE_SCALE * np.arctanh(logits * np.float32(_WITHIN_BOUND / BOUND))


def _epochs(updates: int, steps_per_epoch: float) -> int:
    """Returns at least two epochs, since incidents that span several windows are narrowed down between epochs."""
    return max(2, math.ceil(updates / steps_per_epoch))

"""Trains small candidate networks side by side, and keeps those that do best in validation."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array

from wetas_jax.data.series import Series
from wetas_jax.data.splits.instances import Instances
from wetas_jax.methods.fast.losses import span_alignment_loss
from wetas_jax.methods.former.compact.calibration import Split, calibrate
from wetas_jax.methods.former.compact.decoding import Decoder
from wetas_jax.methods.former.compact.features import Features
from wetas_jax.methods.former.compact.networks import BOUND, Candidate, Compact, candidates, soft_peak
from wetas_jax.methods.former.compact.ranges import RangeInputs, RangeScaler
from wetas_jax.methods.former.compact.settings import CompactConfig
from wetas_jax.methods.former.ensemble.decoding import PEAK_RULE, bridged
from wetas_jax.methods.paper.losses import classification_loss
from wetas_jax.training.learner import Batch, Cutoff, Decision, Learner, Scored, Scores

# Training varies each channel's log gain with this deviation, since sensors and subjects differ by about as much.
_GAIN_JITTER = 0.15
_WARM_UP = 0.15  # The share of the updates during which the step size rises.
_FIRST_RATE = 25  # The peak step size divided by the first.
_WEIGHT_DECAY = 0.05  # The decay is strong, because there are few anomalies to fit.
_UPDATE_VALUES = 1.5e8  # Training reads about this many values, which keeps a run near a minute on two cores.
_UPDATES = (300, 900)  # The fewest and the most updates.
_EPOCHS = (5, 150)  # The fewest and the most epochs.
_USUAL_ODDS = 4  # Up to this many normal instances for each anomalous one, all instances have the same weight.
_LOSS_SLACK = 0.1  # A validation loss that is within this of the best counts as equally good.
_FINER_SLACK = 4 / 3  # A candidate with a finer stride also counts as equally good within this factor of the best loss.
# A candidate at the chosen stride joins the average within this factor of the best loss there.
_COMPANION_SLACK = 3 / 2
_PIECE = 32  # The number of points whose contributions are computed at once.
_HALO = 2  # The points on each side of such a piece that interact with it.
_VALUES_AT_ONCE = 1 << 17


class CompactLearner(Learner[CompactConfig]):
    def __init__(self, config: CompactConfig, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform, labels=config.label_length)
        self._candidates = candidates(config, window)
        if platform == "cpu":  # The size is a power of two, so that it divides the usual batch.
            self.micro_batch = 1 << max(1, _VALUES_AT_ONCE // (window * channels)).bit_length()

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return Compact(self.channels, self.window, self.config, 0)

    def initial_state(self, seed: int) -> nnx.State:
        return nnx.state(Compact(self.channels, self.window, self.config, seed))

    def instances(self, series: Sequence[Series]) -> Instances:
        return Instances(series, self.window)

    def fit_scaler(self, train: Instances, valid: Instances) -> RangeScaler:
        return RangeScaler.fit(train, self.config.scaling)

    def restore_scaler(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> RangeScaler:
        return RangeScaler.restored(header, arrays)

    def inputs(self, instances: Instances, scaler: RangeScaler, split: str | None = None) -> RangeInputs:
        return RangeInputs(instances, scaler)

    def epochs(self, steps_per_epoch: int) -> int:
        updates = np.clip(_UPDATE_VALUES / (self.config.batch_size * self.window * self.channels), *_UPDATES)
        return self.config.epochs or int(np.clip(math.ceil(updates / steps_per_epoch), *_EPOCHS))

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        peak, warm_up = self.config.learning_rate, int(_WARM_UP * steps)
        schedule = optax.warmup_cosine_decay_schedule(peak / _FIRST_RATE, peak, warm_up, steps)
        return optax.adamw(schedule, weight_decay=_WEIGHT_DECAY)

    def weights(self, train: Instances) -> np.ndarray:
        """Returns weights that raise rare anomalous instances by the square root of their excess rarity."""
        odds = (~train.labels).sum() / train.labels.sum()
        return np.where(train.labels, max(1, np.sqrt(odds / _USUAL_ODDS)), 1).astype(np.float32)

    def losses(self, network: Compact, batch: Batch) -> tuple[Array, Array]:
        config, features = self.config, Features(batch.x, batch.extra, jnp.exp(_GAIN_JITTER * batch.noise)[:, None])
        classification = alignment = jnp.zeros(len(batch.x), jnp.float32)
        # Candidates of one resolution share one call of each loss.
        for (_, smoothing), group in itertools.groupby(self._candidates, lambda c: (c.stride, c.smoothing)):
            parts, reals = zip(*(self._logits(network, candidate, batch, features) for candidate in group), strict=True)
            shares = np.concatenate(
                [np.full(p.shape[1], 1 / p.shape[1] / len(self._candidates), np.float32) for p in parts]
            )
            logits = jnp.concatenate(parts, axis=1).reshape(-1, parts[0].shape[2])
            real, label = reals[0].repeat(len(shares), 0), batch.label.repeat(len(shares))
            hinge = span_alignment_loss(logits, label, config.margin, config.gamma, self.backend)
            alignment += config.alignment_weight * hinge.reshape(-1, len(shares)) @ shares
            classification += (
                classification_loss(soft_peak(logits, real, smoothing), label).reshape(-1, len(shares)) @ shares
            )
        return classification, alignment

    def scores(self, network: Compact, batch: Batch) -> Scores:
        features, points, instance = Features(batch.x, batch.extra, jnp.ones((), jnp.float32)), [], []
        for candidate in self._candidates:
            logits, real = self._logits(network, candidate, batch, features)
            points.append(logits.mean(1).repeat(candidate.stride, axis=1)[:, : self.window])
            instance.append(soft_peak(logits.mean(1), real, candidate.smoothing))
        pooled = jnp.stack(instance, axis=1)
        return Scores(jnp.stack(points, axis=1), pooled, classification_loss(pooled, batch.label[:, None]))

    def contributions(self, network: Compact, batch: Batch, marks: Array, neutral: Array) -> Array:
        """Returns what each value adds to the marked logits.

        At stride 1 a logit reads only its neighbours, so only the pieces that hold a marked point are computed.
        """
        if self._candidates[0].stride > 1 or self.window <= 2 * _PIECE:
            return super().contributions(network, batch, marks, neutral)
        count, whole = -(-self.window // _PIECE), super().contributions
        points = (np.arange(count) * _PIECE)[:, None] + np.arange(-_HALO, _PIECE + _HALO)
        inside, points = (points >= 0) & (points < self.window), points.clip(0, self.window - 1)
        wanted = (marks[:, points] & inside[None])[..., _HALO:-_HALO].any(2).ravel()
        order = jnp.argsort(~wanted)

        def _add(group: Array, total: Array) -> Array:
            rows, pieces = jnp.divmod(jax.lax.dynamic_slice(order, [group * len(marks)], [len(marks)]), count)
            at = rows[:, None], jnp.asarray(points)[pieces]
            part = Batch(
                batch.x[at], batch.real[at], batch.label[rows], extra=jax.tree.map(lambda a: a[rows], batch.extra)
            )
            # Beyond an edge of the instance the value repeats, as it does in `Features`, and its logit does not count.
            counted = part._replace(real=part.real & jnp.asarray(inside)[pieces])
            return total.at[rows, pieces].set(whole(network, counted, marks[at], neutral[rows])[:, _HALO:-_HALO])

        empty = jnp.zeros((len(marks), count, _PIECE, self.channels), jnp.float32)
        total = jax.lax.fori_loop(0, -(-wanted.sum() // len(marks)), _add, empty)
        return total.reshape(len(marks), -1, self.channels)[:, : self.window]

    def choose(self, scores: Scores, valid: Instances) -> list[int]:
        """Returns the finest of the candidates that classify about as well as the best, for their sharper ends."""

        def _balanced_loss(index: int) -> float:
            trusted = valid.labelled(scores.instance[:, index])
            return float(np.average(scores.loss[trusted, index], weights=self.weights(valid)[trusted]))

        losses = np.array([_balanced_loss(index) for index in range(len(self._candidates))])
        strides = np.array([candidate.stride for candidate in self._candidates])
        finest = strides == strides[losses <= max(losses.min() + _LOSS_SLACK, losses.min() * _FINER_SLACK)].min()
        # At that resolution, a somewhat weaker network still improves the average.
        best = losses[finest].min()
        return np.flatnonzero(finest & (losses <= max(best + _LOSS_SLACK, best * _COMPANION_SLACK))).tolist()

    def provisional(self, threshold: float) -> None:
        return None

    def conclude(self, threshold: float, scored: Callable[[str], Scored]) -> tuple[CompactConfig, Decision]:
        splits = scored("train"), scored("valid")
        kept = self.choose(*splits[1])
        train, valid = (Split(part, self._series_logits(scores.points[:, kept], part)) for scores, part in splits)
        first, inputs = self._candidates[kept[0]], "+".join(self._candidates[index].inputs for index in kept)
        decision = calibrate(train, valid, self._decoder(first), self.config.threshold, self.config.trim)
        chosen = first._replace(inputs=inputs)._asdict()
        return dataclasses.replace(self.config, **chosen, threshold=decision.pop("tau")), decision

    def decide(self, scores: Scores, instances: Instances, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        found = self._decoder(self._candidates[0]).find(
            self._series_logits(scores.points, instances), decision["level"]
        )
        marked = [one.painted(decision["trim_start"], decision["trim_end"]) >= decision["threshold"] for one in found]
        return marked, instances.peaks(marked)

    def cutoff(self, decision: Decision) -> Cutoff:
        """Returns the line to draw. A coarse network's threshold applies to a sum, so its level is drawn instead."""
        if self._decoder(self._candidates[0]).span > 1:
            return super().cutoff(decision)
        return Cutoff(decision["threshold"], PEAK_RULE)

    def _series_logits(self, points: np.ndarray, instances: Instances) -> list[np.ndarray]:
        return [bridged(logits, self.window) for logits in instances.per_series(points.mean(1))]

    def _decoder(self, candidate: Candidate) -> Decoder:
        span = min(candidate.stride * candidate.smoothing, self.window)
        return Decoder(self.window, span, self.config.label_length, self.backend)

    def _logits(self, network: Compact, candidate: Candidate, batch: Batch, features: Features) -> tuple[Array, Array]:
        """Returns the logits [batch, replicas, steps], set to their minimum in the padding, and the real steps."""
        real = batch.real[:, :: candidate.stride]
        return jnp.where(real[:, None], network(candidate, features), -BOUND), real

"""The fast preset: small candidate networks trained side by side, of which validation keeps the best."""

import dataclasses
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array

from wetas_jax.config import Config
from wetas_jax.data.instances import Instances
from wetas_jax.evaluation.calibration import Split, calibrate
from wetas_jax.method.decoding import Decoder, bridged
from wetas_jax.method.losses import classification_loss
from wetas_jax.method.spans import soft_peak, span_alignment_loss
from wetas_jax.models.compact import BOUND, Candidate, Compact, Features, candidates
from wetas_jax.training.learner import Batch, Decision, Learner, Scores

_GAIN_JITTER = 0.15
_VALUES_AT_ONCE = 1 << 17


class FastLearner(Learner):
    uses_ranges = calibrates = True

    def __init__(self, config: Config, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform)
        self._candidates = candidates(config, window)
        if platform == "cpu":  # A power of two, so that it divides the usual batch.
            self.micro_batch = 1 << max(1, _VALUES_AT_ONCE // (window * channels)).bit_length()

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return Compact(self.channels, self.window, self.config)

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        peak, warm_up = self.config.learning_rate, int(0.15 * steps)
        return optax.adamw(optax.warmup_cosine_decay_schedule(peak / 25, peak, warm_up, steps), weight_decay=0.05)

    def weights(self, train: Instances) -> np.ndarray:
        """Rare anomalous instances weigh more, halfway to balance."""
        odds = (~train.labels).sum() / train.labels.sum()
        return np.where(train.labels, max(1, np.sqrt(odds / 4)), 1).astype(np.float32)

    def losses(self, network: Compact, batch: Batch) -> tuple[Array, Array]:
        config, features = (
            self.config,
            Features(batch.x, batch.reference, jnp.exp(_GAIN_JITTER * batch.noise)[:, None]),
        )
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
        features, points, instance = Features(batch.x, batch.reference, jnp.ones((), jnp.float32)), [], []
        for candidate in self._candidates:
            logits, real = self._logits(network, candidate, batch, features)
            points.append(logits.mean(1).repeat(candidate.stride, axis=1)[:, : self.window])
            instance.append(soft_peak(logits.mean(1), real, candidate.smoothing))
        pooled = jnp.stack(instance, axis=1)
        return Scores(jnp.stack(points, axis=1), pooled, classification_loss(pooled, batch.label[:, None]), None)

    def choose(self, scores: Scores, valid: Instances) -> list[int]:
        """Of the candidates that classify about as well as the best, the finest: they place boundaries better."""

        def _balanced_loss(index: int) -> float:
            vouched = valid.vouched(scores.instance[:, index])
            return float(np.average(scores.loss[vouched, index], weights=self.weights(valid)[vouched]))

        losses = np.array([_balanced_loss(index) for index in range(len(self._candidates))])
        strides = np.array([candidate.stride for candidate in self._candidates])
        finest = strides == strides[losses <= max(losses.min() + 0.1, losses.min() * 4 / 3)].min()
        # At that resolution, a somewhat weaker network still improves the average.
        best = losses[finest].min()
        return np.flatnonzero(finest & (losses <= max(best + 0.1, best * 3 / 2))).tolist()

    def calibrate(self, splits: Sequence[tuple[Scores, Instances]]) -> tuple[Config, Decision]:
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

    def _series_logits(self, points: np.ndarray, instances: Instances) -> list[np.ndarray]:
        return [bridged(logits, self.window) for logits in instances.per_series(points.mean(1))]

    def _decoder(self, candidate: Candidate) -> Decoder:
        span = min(candidate.stride * candidate.smoothing, self.window)
        return Decoder(self.window, span, self.config.label_length, self.backend)

    def _logits(self, network: Compact, candidate: Candidate, batch: Batch, features: Features) -> tuple[Array, Array]:
        """[batch, replicas, steps] at their lowest in the padding, and which steps are real."""
        real = batch.real[:, :: candidate.stride]
        return jnp.where(real[:, None], network(candidate, features), -BOUND), real

"""The fast preset: small candidate networks trained side by side, of which validation keeps one."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array

from wetas_jax.config import Config
from wetas_jax.data.instances import Instances
from wetas_jax.evaluation import calibration
from wetas_jax.method.decoding import Decoder
from wetas_jax.method.losses import classification_loss
from wetas_jax.method.spans import soft_peak, span_alignment_loss
from wetas_jax.models.compact import BOUND, Candidate, Compact, candidates
from wetas_jax.training.learner import Batch, Decision, Learner, Scores

_GAIN_JITTER = 0.15
_TOLERANCE = 0.1  # Of validation loss. Within it the finer candidate wins, since it places boundaries better.
_VALUES_AT_ONCE = 1 << 17


class FastLearner(Learner):
    uses_ranges = calibrates = True

    def __init__(self, config: Config, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform)
        self._candidates = candidates(config, window)
        if platform == "cpu":  # A power of two, so that it divides the usual batch.
            self.micro_batch = 1 << max(1, _VALUES_AT_ONCE // (window * channels)).bit_length()

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return Compact(self.channels, self.window, self.config, rngs)

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        peak, warm_up = self.config.learning_rate, int(0.15 * steps)
        return optax.adamw(optax.warmup_cosine_decay_schedule(peak / 25, peak, warm_up, steps), weight_decay=0.05)

    def weights(self, train: Instances) -> np.ndarray:
        """Rare anomalous instances weigh more, halfway to balance."""
        odds = (~train.labels).sum() / train.labels.sum()
        return np.where(train.labels, max(1, np.sqrt(odds / 4)), 1).astype(np.float32)

    def losses(self, network: Compact, batch: Batch) -> tuple[Array, Array]:
        config = self.config

        def _gain(key: Array) -> Array:
            own = jax.random.fold_in(jax.random.fold_in(jax.random.key(config.seed), key[0]), key[1])
            return jnp.exp(_GAIN_JITTER * jax.random.normal(own, (1, self.channels), jnp.float32))

        gain, classification, alignment = jax.vmap(_gain)(batch.key), [], []
        for candidate in self._candidates:
            logits, real = self._logits(network, candidate, batch, gain)
            replicas = logits.shape[1]
            logits, real, label = logits.reshape(-1, logits.shape[2]), real.repeat(replicas, 0), batch.label.repeat(replicas)
            hinge = span_alignment_loss(logits, label, config.margin, config.gamma, config.dtw_backend)
            entropy = classification_loss(soft_peak(logits, real, candidate.smoothing), label)
            classification.append(entropy.reshape(-1, replicas).mean(1))
            alignment.append(hinge.reshape(-1, replicas).mean(1))
        return jnp.stack(classification).mean(0), config.alignment_weight * jnp.stack(alignment).mean(0)

    def scores(self, network: Compact, batch: Batch) -> Scores:
        points, instance = [], []
        for candidate in self._candidates:
            logits, real = self._logits(network, candidate, batch, jnp.ones((), jnp.float32))
            points.append(logits.mean(1).repeat(candidate.stride, axis=1)[:, : self.window])
            instance.append(soft_peak(logits.mean(1), real, candidate.smoothing))
        pooled = jnp.stack(instance, axis=1)
        return Scores(jnp.stack(points, axis=1), pooled, classification_loss(pooled, batch.label[:, None]), None)

    def choose(self, scores: Scores, valid: Instances) -> int:
        def _balanced_loss(index: int) -> float:
            vouched = valid.vouched(scores.instance[:, index])
            return float(np.average(scores.loss[vouched, index], weights=self.weights(valid)[vouched]))

        losses = [_balanced_loss(index) for index in range(len(self._candidates))]
        close = [index for index, loss in enumerate(losses) if loss <= min(losses) + _TOLERANCE]
        return min(close, key=lambda index: (self._candidates[index].stride, losses[index]))

    def calibrate(self, splits: Sequence[tuple[Scores, Instances]]) -> tuple[Config, Decision]:
        index = self.choose(*splits[1])
        chosen = self._candidates[index]
        train, valid = (calibration.Split(part, part.per_series(scores.points[:, index])) for scores, part in splits)
        decision = calibration.calibrate(train, valid, self._decoder(chosen), self.config.threshold, self.config.trim)
        return dataclasses.replace(self.config, **chosen._asdict(), threshold=decision.pop("tau")), decision

    def decide(self, scores: Scores, instances: Instances, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        (chosen,) = self._candidates
        found = self._decoder(chosen).find(instances.per_series(scores.points[:, 0]), decision["level"])
        marked = [one.painted(decision["trim_start"], decision["trim_end"]) >= decision["threshold"] for one in found]
        return marked, instances.peaks(marked)

    def _decoder(self, candidate: Candidate) -> Decoder:
        span = min(candidate.stride * candidate.smoothing, self.window)
        return Decoder(self.window, span, self.config.label_length, self.config.dtw_backend)

    def _logits(self, network: Compact, candidate: Candidate, batch: Batch, gain: Array) -> tuple[Array, Array]:
        """[batch, replicas, steps] at their lowest in the padding, and which steps are real."""
        real = batch.real[:, :: candidate.stride]
        return jnp.where(real[:, None], network(candidate, batch.x, batch.reference, gain), -BOUND), real

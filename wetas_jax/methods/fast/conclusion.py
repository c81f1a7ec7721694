"""From the members' scores on instances that they did not train on, to the members to keep and the decision."""

import dataclasses
import logging

import numpy as np

from wetas_jax.data.instances import Instances
from wetas_jax.data.series import REVIEWED, Series, Standing
from wetas_jax.methods.fast import calibration, unlisted
from wetas_jax.methods.fast.decoding import Decoder, joined
from wetas_jax.methods.fast.ensemble import BOUND
from wetas_jax.methods.fast.points import point_targets
from wetas_jax.methods.fast.selection import POINTWISE, Evidence
from wetas_jax.methods.fast.settings import FastConfig
from wetas_jax.methods.fast.tuning import Tuner
from wetas_jax.methods.fast.views import Geometry
from wetas_jax.training.learner import Decision, Scored

_LOG = logging.getLogger(__name__)
_SMOOTHING = 1 / 8  # Of the usual segment's length: it steadies the ends, and loses no segment.
_SUSPICIOUS, _FEWEST_SUSPECTS = 0.99, 5  # The evidence, and the likely segments, from which to warn of missing labels.


class Conclusion:
    def __init__(self, config: FastConfig, backend: str, train: Scored, valid: Scored) -> None:
        self._config, self._backend, self._window = config, backend, train.instances.window
        self._training = len(train.instances)
        self._instances = instances = self._cut([*train.instances.series, *valid.instances.series])
        self._points = np.concatenate([train.scores.points, valid.scores.points])
        # Of a series that the test split has lent, only the reviewed instances may have a say.
        self._points[instances.holding(Standing.HELD_OUT) & ~instances.holding(*REVIEWED)] = -BOUND
        self._members, self._average = config.trained, self._points[:, 0]
        if config.chooses:
            evidence = Evidence(config.trained, self._points, instances, self._training)
            self._members = tuple(evidence.choose())
            self._average = evidence.average(self._members)
        self._tau = calibration.usual_tau(len(self._members)) if config.threshold is None else config.threshold
        self._width = max(Geometry.of(config, self._window).layout(name).stride for name in self._members)
        if not set(self._members) <= set(POINTWISE):  # Longer anomalies bear more smoothing.
            logits = joined(self._average, instances, self._width)
            usual = calibration.usual_length(logits, instances, self._decoder(self._width), self._tau)
            self._width = max(self._width, int(usual * _SMOOTHING))
        self._logits = joined(self._average, instances, self._width)
        level = calibration.level(self._logits, self._instances, self._tau)
        self._unlisted = unlisted.estimate(self._decoder(self._width).find(self._logits, level), self._instances)

    def result(self) -> tuple[FastConfig, Decision]:
        config, instances, members = self._config, self._instances, self._members
        if config.incomplete_labels:
            instances = self._cut(unlisted.repaired(self._instances, self._unlisted))
        elif self._unlisted.evidence > _SUSPICIOUS and (self._unlisted.chances > 0.5).sum() >= _FEWEST_SUSPECTS:
            _LOG.warning(
                "Many of the clearest segments lie in instances that are labelled normal. They may be false alarms. "
                "If not, about %.0f%% of the anomalies are unlisted: pass --incomplete_labels.",
                100 * self._unlisted.share,
            )
        decoder = self._decoder(self._width)
        decision = calibration.calibrate(self._logits, instances, self._training, decoder, self._tau, config.trim)
        decision |= {"smoothing": self._width, "bridging": 1}
        if (targets := point_targets(instances, config.supervision)) is not None and (targets == 1).any():
            names = config.trained if config.chooses else ("average",)
            tuner = Tuner(names, self._points, instances, targets)
            start = members if config.chooses else names
            kept, decision = tuner.tune(start, decision, trim=config.trim, fixed_level=config.threshold is not None)
            members = kept if config.chooses else members
            average = self._points[:, [names.index(name) for name in kept]].mean(1)
            logits = joined(average, instances, decision["smoothing"], decision["bridging"])
            decision |= calibration.confidence(logits, instances, self._training)
        if config.incomplete_labels:
            decision["unlisted_share"] = self._unlisted.share
        chosen = "+".join(members) if config.chooses else config.members
        return dataclasses.replace(config, members=chosen, threshold=self._tau), decision

    def _cut(self, series: list[Series]) -> Instances:
        return Instances(series, self._window, incomplete=self._config.incomplete_labels)

    def _decoder(self, width: float) -> Decoder:
        return Decoder(self._window, width, self._config.label_length, self._backend)

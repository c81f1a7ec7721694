"""Chooses the members to keep and the decision, from scores on instances that the members did not train on."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np

from wetas_jax.data.series import REVIEWED, Standing
from wetas_jax.data.splits.instances import Instances
from wetas_jax.methods.fast.points import point_targets
from wetas_jax.methods.former.ensemble import calibration, unlisted
from wetas_jax.methods.former.ensemble.decoding import Decoder, joined
from wetas_jax.methods.former.ensemble.ensemble import BOUND
from wetas_jax.methods.former.ensemble.selection import POINTWISE, Evidence
from wetas_jax.methods.former.ensemble.settings import EnsembleConfig
from wetas_jax.methods.former.ensemble.tuning import Tuner
from wetas_jax.methods.former.ensemble.views import Geometry
from wetas_jax.training.learner import Decision, Scored

_LOG = logging.getLogger(__name__)
# Logits are averaged over this share of the usual segment's length, which steadies the ends and loses no segment.
_SMOOTHING = 1 / 8
_BRIDGING = 10  # For segments as long as a window, the dips that are filled would be this many times the usual length.
_MOST_BRIDGING = 2  # The largest such factor that is applied.
_SUSPICIOUS = 0.95  # A warning of missing labels needs more than this probability that they are missing.
_FEWEST_SUSPECTS = 5  # It also needs this many segments that are probably unlisted anomalies.


def conclude(config: EnsembleConfig, backend: str, train: Scored, valid: Scored) -> tuple[EnsembleConfig, Decision]:
    window, training, incomplete = train.instances.window, len(train.instances), config.incomplete_labels
    instances = Instances([*train.instances.series, *valid.instances.series], window, incomplete=incomplete)
    points = np.concatenate([train.scores.points, valid.scores.points])
    # Where a test series has joined training for its reviewed spans, only the reviewed instances may count.
    points[instances.holding(Standing.HELD_OUT) & ~instances.holding(*REVIEWED)] = -BOUND
    # If there is no choice among the members, the scores hold only their average.
    names = config.trained if config.chooses else (config.members,)
    evidence = Evidence(names, points, instances, training)
    kept: Sequence[str] = evidence.choose() if config.chooses else names
    members = _with(config, kept).trained
    tau = calibration.usual_tau(len(members)) if config.threshold is None else config.threshold

    width = max(Geometry.of(config, window).layout(name).stride for name in members)
    decoder, average = Decoder(window, width, config.label_length, backend), evidence.average(kept)
    usual, bridging = calibration.usual_length(joined(average, instances, width), instances, decoder, tau), 1.0
    # These members give exact ends, so they are not smoothed. Their noise opens wider dips, which must be filled.
    if set(members) <= set(POINTWISE):
        bridging = float(np.clip(_BRIDGING * usual / window, 1, _MOST_BRIDGING))
    else:  # The longer the anomalies, the more smoothing they tolerate.
        decoder = decoder._replace(penalty=(width := max(width, int(usual * _SMOOTHING))))
    logits = joined(average, instances, width, bridging)

    missing = unlisted.estimate(decoder.find(logits, calibration.level(logits, instances, tau)), instances)
    if incomplete:
        instances = Instances(unlisted.repaired(instances, missing), window, incomplete=True)
    elif missing.evidence > _SUSPICIOUS and (missing.chances > 0.5).sum() >= _FEWEST_SUSPECTS:
        _LOG.warning(
            "Many of the clearest segments lie in windows that are labelled normal. They may be false alarms. "
            "If not, about %.0f%% of the anomalies are unlisted: pass --incomplete_labels.",
            100 * missing.share,
        )
    decision = calibration.calibrate(logits, instances, training, decoder, tau, config.trim)
    decision |= {"smoothing": width, "bridging": bridging} | ({"unlisted_share": missing.share} if incomplete else {})

    if (targets := point_targets(instances, config.supervision)) is not None and (targets == 1).any():
        tuner = Tuner(names, points, instances, targets)
        kept, decision = tuner.tune(kept, decision, trim=config.trim, fixed_level=config.threshold is not None)
        logits = joined(evidence.average(kept), instances, decision["smoothing"], decision["bridging"])
        decision |= calibration.confidence(logits, instances, training)
    return dataclasses.replace(_with(config, kept), threshold=tau), decision


def _with(config: EnsembleConfig, members: Sequence[str]) -> EnsembleConfig:
    return dataclasses.replace(config, members="+".join(members))

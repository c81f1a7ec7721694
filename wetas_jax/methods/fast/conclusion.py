"""Fits the decision to the scores of windows that the networks did not train on."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, expit, logit, softmax

from wetas_jax.data.series import Standing, covered
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.thresholds import logistic_fit
from wetas_jax.methods.fast import marking
from wetas_jax.methods.fast.decoding import PENALTY, Segments, averaged
from wetas_jax.methods.fast.extents import Extents
from wetas_jax.methods.fast.marking import MEMBERS
from wetas_jax.methods.fast.merits import StepLabels, weights_by_steps
from wetas_jax.methods.fast.sampling import point_targets
from wetas_jax.methods.fast.settings import FastConfig
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.training.learner import Beliefs, Decision, Scored

_LOG = logging.getLogger(__name__)
_SHIFT_PRIOR = 10  # Moving an end by a usual segment's length costs this many nats, and a wrong window costs one.
_EXACT_EVIDENCE = 20  # The nats that each anomaly with exact ends gives for the whole range of point F1.
_MOST_EVIDENCE = 60  # When the level is chosen, all anomalies together give at most this many nats.
_LEVELS = np.arange(-6, 5) / 2  # The changes to the level, in logits, that are tried.
_BRIDGES = (1 / 2, 1 / 4, 1 / 8, 1 / 16)  # The gaps between segments that may be filled, as shares of a window.
_TOLERANCE = 0.005  # Fewer and longer segments are worth this much point F1.
_DOUBT = 2.0  # A step is beyond doubt if its summed excess has a logit this far above that of every normal step.
_NOTABLE = 0.25  # A warning needs 95% certainty that at least this share of the anomalies is unlisted.


def conclude(config: FastConfig, backend: str, train: Scored, valid: Scored, beliefs: Beliefs) -> Decision:
    windows, members = train.windows.joined(valid.windows), np.concatenate([train.scores.points, valid.scores.points])
    extents = Extents(windows, config.supervision)
    beliefs = extents.inferred(beliefs["exact"], members.__getitem__)
    shares = extents.labels(beliefs, np.s_[:])[1]
    truth = StepLabels(shares[..., 1], shares.sum(-1))
    weights = weights_by_steps(members, truth, windows.series[0].values.shape[1])
    highest = averaged(members, weights).max(1)
    decision = {f"weight_{name}": weight for name, weight in zip(MEMBERS, weights, strict=True)}
    # The chain's probabilities already include a cost for each segment, so the penalty covers only the other members.
    decision |= {"penalty": PENALTY * (1 - decision["weight_chain"]), "row_ends": 1}

    def _segments(level: float) -> Segments:
        first, second = (
            marking.segments(split, decision | {"level": level}, config.label_length, backend)
            for split in (train, valid)
        )
        return first.followed_by(second)

    peaks, labels = windows.labelled_scores(highest)
    tau = 0.5 if config.threshold is None else config.threshold
    level = float(logit(np.clip(tau * expit(np.median(peaks[labels])), 1e-3, 1 - 1e-3)))
    if config.threshold is None:
        nats = min(_EXACT_EVIDENCE * (labels.sum() - 1), _MOST_EVIDENCE)  # One anomaly cannot show what is usual.
        level += float(softmax([nats * truth.f1(_segments(level + one)) - one**2 / 2 for one in _LEVELS]) @ _LEVELS)
    is_normal = (shares[..., 0] > 0) & (shares[..., 1] == 0) & windows.normal[:, None]
    decision["beyond_doubt"] = float(members[:, MEMBERS.index("sum")].max(initial=-1, where=is_normal)) + _DOUBT
    found = _segments(level)
    bridge = _bridge(found, truth)
    found = found.bridged(bridge)
    missing = estimate_unlisted(found, highest, windows)
    if missing.clearly and not config.incomplete_labels:
        _LOG.warning(
            "Many of the clearest segments lie in windows that are labelled normal. They may be false alarms. "
            "If not, about %.0f%% of the anomalies are unlisted: pass --incomplete_labels.",
            100 * missing.share,
        )
    exact = _exact_evidence(windows, config.supervision)
    # The networks learned a list's ends step by step. Only a label column has more to say, at the edges of its windows.
    may_move = exact or all(one.incidents is None for one in windows.series)
    start, end = shifts(found, windows, exact) if config.trim and may_move else (0, 0)
    slope, offset = _calibration(peaks, labels, missing.share if config.incomplete_labels else 0)
    return {
        **decision,
        **{"level": level, "bridge": bridge, "trim_start": start, "trim_end": end},
        **{"confidence_slope": slope, "confidence_offset": offset},
        **extents.sizes(beliefs),
        **({"unlisted_share": missing.share} if config.incomplete_labels else {}),
    }


def _bridge(found: Segments, truth: StepLabels) -> int:
    """Returns the longest gap, in steps, that can be filled without a loss. One anomaly is then one segment."""
    least, gaps = (1 - _TOLERANCE) * truth.f1(found), (int(share * found.shape[1]) for share in _BRIDGES)
    count = len(found.bounds)
    return next(
        (gap for gap in gaps if len((joined := found.bridged(gap)).bounds) < count and truth.f1(joined) >= least), 0
    )


def shifts(found: Segments, windows: Windows, exact: Callable[[Segments], float] | None) -> tuple[int, int]:
    """Returns by how many steps to move the segments' starts and ends inwards, or outwards if negative.

    The signs of an anomaly may begin before it and outlast it. Where an end lies near the edge of a window, the next
    window's label says on which side the true end is. The result is the posterior mean over a grid of shifts.
    """
    if windows.incomplete:  # Only around a listed anomaly are the windows' labels known.
        listed = _any_within(windows.labels, found.windows())
        found = found._replace(bounds=found.bounds[listed], limits=found.limits[listed])
    if not len(found.bounds):
        return 0, 0

    def _evidence(moved: Segments) -> float:
        touched = covered(moved.windows(), len(windows))
        wrong = (touched & windows.normal).sum() + (~_any_within(touched, windows.bags)).sum()
        return (exact(moved) if exact else 0) - float(wrong)

    usual, furthest = min(np.diff(found.bounds).mean(), found.shape[1]), Grid(windows.window).margin
    grid = np.unique((np.linspace(-0.5, 0.5, 17) * usual).round().clip(-furthest, furthest))
    prior = -_SHIFT_PRIOR * np.abs(grid) / usual
    evidence = np.array([[_evidence(found.moved(start, end)) for end in grid] for start in grid])
    posterior = softmax(evidence + prior[:, None] + prior)
    return round(posterior.sum(1) @ grid), round(posterior.sum(0) @ grid)


def _exact_evidence(windows: Windows, supervision: str) -> Callable[[Segments], float] | None:
    """Returns a function that rates segments by their point F1, in nats, or None if no point is labelled anomalous.

    The windows with labelled anomalous points are weighted up to stand for all anomalous windows. Each normal window
    counts once.
    """
    if (targets := point_targets(windows, supervision)) is None or not (shown := (targets == 1).any(1)).any():
        return None
    grid, scale = Grid(windows.window), max(1, windows.labels.sum() / shown.sum())
    sure = windows.normal & ~windows.holding(Standing.UNKNOWN) & (not windows.incomplete)
    truth, judged = scale * grid.shares(targets == 1), np.where(shown, scale, 1)[:, None] * grid.shares(targets >= 0)
    judged[sure] = 1
    f1, nats = StepLabels(truth, judged).f1, _EXACT_EVIDENCE * (shown.sum() - 1)
    return lambda found: float(nats * f1(found))


def _calibration(peaks: np.ndarray, labels: np.ndarray, unlisted_share: float) -> tuple[float, float]:
    """Returns the slope and offset of Platt's (1999) fit from a window's highest logit to its chance of an anomaly.

    Where anomalies are unlisted, a second fit counts each unlisted window by its chance of holding an anomaly.
    """
    least, most, weights = 1 / ((~labels).sum() + 2), 1 - 1 / (labels.sum() + 2), np.ones(len(peaks))
    slope, offset = logistic_fit(peaks, np.where(labels, most, least), weights)
    if not unlisted_share:
        return slope, offset
    hidden = np.exp((slope * peaks + offset + logit(unlisted_share)).clip(max=0)).clip(least, most)
    slope, offset = logistic_fit(peaks, np.where(labels, most, hidden), weights)
    # Bayes' rule turns the second fit into each unlisted window's chance of an anomaly, for a third fit.
    hidden = expit(slope * peaks + offset + np.log(unlisted_share)).clip(hidden, most)
    return logistic_fit(peaks, np.where(labels, most, hidden), weights)


def _any_within(flags: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Whether a flag is set within each of the `ranges` [count, 2]."""
    return np.diff(np.append(0, np.cumsum(flags))[ranges])[:, 0] > 0


class Unlisted(NamedTuple):
    share: float
    clearly: bool  # Whether the share is notable, and the model finds listed anomalies well enough to tell.


def estimate_unlisted(found: Segments, peaks: np.ndarray, windows: Windows) -> Unlisted:
    """Returns the share of the clearest segments that lie in windows labelled normal.

    The clearest segments are taken to be true anomalies, so that share holds for all anomalies (Elkan and Noto, 2008).
    `peaks` is each window's highest logit. No window may have been scored by a network that trained on it.
    """
    ranges = found.windows()
    if not len(ranges):
        return Unlisted(0.0, clearly=False)
    # Segments that share a window share its label, and so count as one.
    firsts = np.flatnonzero(np.append(True, ranges[1:, 0] >= ranges[:-1, 1]))
    groups = [slice(*one) for one in zip(ranges[firsts, 0], np.maximum.reduceat(ranges[:, 1], firsts), strict=True)]
    unlisted = windows.normal | windows.holding(Standing.DOUBTED)
    groups = [one for one in groups if windows.labels[one].any() or unlisted[one].all()]
    listed, heights = np.array([windows.labels[one].any() for one in groups]), [peaks[one].max() for one in groups]
    if not listed.any():
        return Unlisted(0.0, clearly=False)
    clearest = listed[np.array(heights) >= np.median(np.array(heights)[listed])]
    missing, present = int((~clearest).sum()), int(clearest.sum())
    informed = clearest.mean() > 2 * windows.labels.mean()
    return Unlisted(missing / len(clearest), clearly=informed and betainc(missing + 1, present + 1, _NOTABLE) < 0.05)

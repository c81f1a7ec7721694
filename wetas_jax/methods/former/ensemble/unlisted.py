"""Estimates which segments are anomalies that nobody listed (positive-unlabelled learning).

A segment is a true anomaly with a probability that rises with its peak. A true anomaly is listed with one fixed
probability, the listing rate (Elkan and Noto, 2008). So if even the highest segments are often unlisted, the rate is
low. The rate and the shape of the rise are integrated out on a grid.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from wetas_jax.data.series import Series, Standing, covered
from wetas_jax.data.splits.instances import Instances
from wetas_jax.methods.former.ensemble.decoding import Segments

_RATES = np.append(np.arange(0.1, 1, 0.05), 0.995)
_COMPLETE = 0.25  # The prior probability of the last rate, at which nothing is missing.
# The grid of peaks at which a segment is as likely true as false. They are counted from the median listed peak, in
# units of the range of the peaks.
_CENTRES = np.linspace(-1.5, 0.5, 21)
# A peak at the upper quartile of the listed ones is true with at least this logit. Without this assumption, the rate
# could not be estimated.
_SURE = 2
_SLOPES = 4, 8, 16  # The grid of slopes: by how many logits the probability rises over the range of the peaks.
_LEAST_RANGE = 1.0
_PRESUMED = 0.6  # From this probability on, an unlisted segment counts as anomalous.
_DOUBTED = 0.25  # From this probability on, it counts as unknown instead of normal.
_CLEARLY_LOW = 0.75  # A listing rate up to this is clearly below 1.
_ABOVE_CHANCE = 2  # Segments are evidence only if they are listed this many times as often as instances without one.


class Unlisted(NamedTuple):
    found: Segments
    chances: np.ndarray  # The probability that each segment is an anomaly, or 0 if it touches a listed instance.
    share: float  # The share of all anomalies that are not listed.
    evidence: float  # The probability that the listing rate is clearly below 1.


def estimate(found: Segments, instances: Instances) -> Unlisted:
    """Estimates the unlisted anomalies. Each segment must come from a network that did not train on it."""
    first, last = found.instance_spans(instances)
    listed, unsaid = (
        found.touches(instances, one) for one in (instances.labels, ~instances.labels & ~instances.normal)
    )
    counted = listed | ~unsaid
    if not listed.any():
        return Unlisted(found, np.zeros(len(first)), 0.0, 0.0)
    # Segments that share an instance share its label, and so form one group.
    group = np.cumsum(np.append(True, first[1:] > np.maximum.accumulate(last)[:-1]))[counted]
    starts, peaks = np.flatnonzero(np.diff(group, prepend=0)), found.peaks[counted]
    is_listed = np.logical_or.reduceat(listed[counted], starts)
    sizes = np.maximum.reduceat(last[counted], starts) - first[counted][starts] + 1
    # An instance may also be listed for an anomaly that the model does not see.
    quiet = instances.labelled(touched := found.instance_peaks(instances))
    quiet = quiet[~np.isfinite(touched[quiet])]
    unseen = sizes * np.log1p(-(instances.labels[quiet].sum() + 0.5) / (len(quiet) + 1))

    middle, reach = np.median(found.peaks[listed]), max(np.ptp(peaks), _LEAST_RANGE)
    high = (np.quantile(found.peaks[listed], 0.75) - middle) / reach
    rises = [
        (centre, slope) for centre, slope in itertools.product(_CENTRES, _SLOPES) if slope * (high - centre) >= _SURE
    ]
    true = np.array([expit(slope * ((peaks - middle) / reach - centre)) for centre, slope in rises])
    fits = np.empty((len(_RATES), len(rises)))
    for fit, rate in zip(fits, _RATES, strict=True):
        missed = np.add.reduceat(np.log1p(-rate * true), starts, axis=1) + unseen
        fit[:] = np.where(is_listed, np.log(-np.expm1(missed)), missed).sum(1)
    prior = np.where(_RATES[-1] == _RATES, _COMPLETE, (1 - _COMPLETE) / (len(_RATES) - 1))
    posterior = softmax(fits + np.log(prior)[:, None])

    chances = np.zeros(len(first))
    for weights, rate in zip(posterior, _RATES, strict=True):
        chances[counted] += weights @ ((1 - rate) * true / (1 - rate * true))
    by_rate = posterior.sum(1)
    informed = is_listed.mean() > _ABOVE_CHANCE * -np.expm1(unseen).mean()
    evidence = float(informed * by_rate[_RATES <= _CLEARLY_LOW].sum())
    return Unlisted(found, chances * ~listed, float(by_rate @ (1 - _RATES)), evidence)


def repaired(instances: Instances, unlisted: Unlisted) -> list[Series]:
    """Returns the series with likely anomalies marked PRESUMED and possible ones DOUBTED. Verdicts are kept."""
    found, result = unlisted.found, []
    for index, one in enumerate(instances.series):
        own = np.flatnonzero(found.owner == index)
        free, rejected = one.stands(Standing.PLAIN, Standing.UNKNOWN), one.stands(Standing.NORMAL)
        own = own[np.array([not rejected[start:stop].any() for start, stop in found.bounds[own]], bool)]
        for kind, least in ((Standing.DOUBTED, _DOUBTED), (Standing.PRESUMED, _PRESUMED)):
            one = one.with_standing(covered(found.bounds[own[unlisted.chances[own] >= least]], len(one)) & free, kind)
        result.append(one)
    return result

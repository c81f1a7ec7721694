"""Finds the stretches that an incomplete list has plainly left out, so that training does not take them for normal.

A short list may hold a few of many like faults. The networks would learn to tell those few from the rest, and the rest
would widen the normal ranges. A single statistic cannot make that mistake. If one divides the data into two clear
groups, with the listed incidents in the smaller, the other stretches of that group are set aside.
"""

import dataclasses
import logging

import numpy as np

from wetas_jax.data.series import Dataset, Standing, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation import rule
from wetas_jax.evaluation.rule import Rule

_LOG = logging.getLogger(__name__)
# With more incidents, the networks can learn what sets them apart from their lookalikes. Reviewed ones do not count,
# since a review begins with the most unusual segments, and leaves out others merely because it stops.
_MOST_INCIDENTS = 5
_MOST_BETWEEN = 0.4  # Two groups are clear if the points between them are at most this share of the smaller one.
_MOST_LONGER = 2  # A stretch this many times as long as the usual entry is a state of the machine, and no like fault.


def set_aside(dataset: Dataset, *, by_points: bool) -> Dataset:
    """Returns the dataset with the standing DOUBTED where training and validation look just like a listed incident."""
    train, valid = dataset.splits["train"], dataset.splits["valid"]
    windows = Windows(series := train + valid, dataset.window, incomplete=True)
    is_reviewed = windows.holding(Standing.ANOMALY, Standing.ROUGH)
    if sum(not is_reviewed[first:stop].any() for first, stop in windows.bags) > _MOST_INCIDENTS:
        return dataset
    if (divider := _clearest(sample := rule.Sample(windows, by_points=by_points))) is None:
        return dataset
    marked = [divider.logits(one.values) > 0 for one in series]
    is_marked, is_listed = np.concatenate(marked), sample.labels == 1
    found, listed = np.diff(runs(is_marked)), np.diff(runs(is_listed))
    if np.average(found, weights=found) - divider.width > _MOST_LONGER * np.average(listed, weights=listed):
        return dataset
    unlisted = np.split(is_marked & ~is_listed, sample.edges[1:-1])
    series = [
        one.with_standing(own & one.stands(Standing.PLAIN, Standing.UNKNOWN), Standing.DOUBTED)
        for one, own in zip(series, unlisted, strict=True)
    ]
    if not Windows(series, dataset.window, incomplete=True).normal.any():
        return dataset
    _LOG.info("Unlisted stretches do not count as normal where %s.", divider.described(dataset.columns))
    splits = {"train": series[: len(train)], "valid": series[len(train) :]}
    return dataclasses.replace(dataset, splits=dataset.splits | splits)


def _clearest(sample: rule.Sample) -> Rule | None:
    """Returns the rule that best parts the listed points from most others, among those that leave a clear gap."""
    is_listed, best, highest = sample.labels[sample.points] == 1, None, 0.0
    if is_listed.all() or not is_listed.any():
        return None
    for candidate, statistic in sample.candidates():
        usual = float(np.median(statistic[~is_listed]))
        # An entry may be partly normal, so its outer quartile stands for the anomaly.
        for anomalous in np.quantile(statistic[is_listed], [0.25, 0.75]).tolist():
            if anomalous == usual:
                continue
            way = (statistic - usual) / (anomalous - usual)
            between, beyond = (sample.counts[one].sum() for one in (np.abs(way - 1 / 2) < 1 / 6, way >= 2 / 3))
            parted = (way[is_listed] > 1 / 2).mean() - (way[~is_listed] > 1 / 2).mean()
            rating = parted * (1 - between / (beyond or 1))
            if between < _MOST_BETWEEN * beyond and rating > highest:
                highest, best = rating, candidate.at((usual + anomalous) / 2, (anomalous - usual) / 6)
    return best

"""Decides which Prometheus labels name a series and which name a channel.

A model stores that decision, so that later answers get the same names.
"""

import collections
import dataclasses
import logging
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Self

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.names import find_name, tidy_name
from wetas_jax.data.cells.text import listing
from wetas_jax.data.formats.discovery import natural_order
from wetas_jax.data.formats.tracks import MACHINES
from wetas_jax.data.prometheus.queries import Result
from wetas_jax.data.reading import Queried

TIME = "time"
SERIES = "series"
UNNAMED = "prometheus"  # The name of the only series, if no label names one.
# For each result, a number whose nth bit says whether the result has a value at the nth step.
Presence = Mapping[Result, int]

_LOG = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Naming:
    """The rules that assign each result of a query to a series and a channel."""

    channels: Sequence[str]
    # If this is None, a result's series is named by the first label in MACHINES that it has.
    series_labels: Sequence[str] | None
    channel_labels: Mapping[str, Sequence[str]]  # For each metric, the labels that tell its channels apart.
    usual_labels: Mapping[str, Mapping[str, str]]  # For each metric, the labels that never varied in training.
    unnamed: str = UNNAMED

    @classmethod
    def learned(cls, presence: Presence, series_column: str | None) -> Self:
        """Derives the naming from the results of the training queries. `series_column` is --series_column."""
        series_labels = given_labels(series_column, presence) if series_column else _machine_label(presence)
        metrics: dict[str, dict[Result, int]] = collections.defaultdict(dict)
        for result in sorted(presence):
            metrics[result.metric][result] = presence[result]
        channel_labels = {metric: _channel_labels(own, series_labels) for metric, own in metrics.items()}
        usual = {
            metric: dict(sorted(set.intersection(*(set(one.labels) for one in own)))) for metric, own in metrics.items()
        }
        naming = cls((), series_labels, channel_labels, usual)
        names = [sorted({naming.name(one) for one in own}, key=natural_order) for own in metrics.values()]
        return dataclasses.replace(naming, channels=list(dict.fromkeys(name for own in names for name in own)))

    @classmethod
    def of_model(cls, channels: Sequence[str], stored: Queried | None) -> Self:
        """Returns the naming that a model stored.

        A model that was trained on files stored none. The labels are then taken from the names of its channels.
        """
        if stored:
            return cls(channels, stored.series_labels, stored.channel_labels, stored.usual_labels)
        parts = filter(None, (re.fullmatch(r"(.*?)\{(.*)\}", name) for name in channels))
        labels = {part[1] or "value": re.findall(r"(?:^|,)(\w+)=", part[2]) for part in parts}
        return cls(channels, None, labels, {})

    def stored(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("series_labels", "channel_labels", "usual_labels")}

    def name(self, result: Result) -> str:
        """Returns a result's name: its metric, with the labels that tell that metric's channels apart."""
        labels = dict(result.labels)
        pairs = ",".join(f"{label}={labels.get(label, '')}" for label in self.channel_labels.get(result.metric, ()))
        name = tidy_name(f"{result.metric}{{{pairs}}}" if pairs else result.metric)
        return name + " (metric)" * (name.casefold() in (TIME, SERIES))

    def channel(self, result: Result, known: Collection[str]) -> str | None:
        """Returns the channel that a result fills, or None.

        `known` holds `channels` in a form that is quick to search.
        """
        if (name := self.name(result)) in known:
            return name
        if self.usual_labels:  # Only a naming that was learned has these, and its names are exact.
            return None
        # A model that was trained on files may spell the name differently. If the file was a saved answer, the name may
        # be just the value of one label.
        spellings = [name, re.sub(r"^value(?=\{)", "", name)]
        found = [*(find_name(one, self.channels) for one in spellings), *(value for _, value in result.labels)]
        return next((one for one in found if one in known), None)

    def series(self, result: Result, channel: str) -> str | None:
        """Returns the name of a result's series.

        None means that the result has no series label, and belongs to every series.
        """
        labels = dict(result.labels)
        if self.series_labels is None:
            free = [one for one in MACHINES if one not in self.channel_labels.get(result.metric, ())]
            return next((labels[one] for one in free if labels.get(one, channel) != channel), self.unnamed)
        if not self.series_labels:
            return self.unnamed
        return "/".join(labels[one] for one in self.series_labels if one in labels).strip() or None

    def likeness(self, result: Result) -> int:
        """Counts a result's labels that are as in training. Of two results for a channel, the higher count wins."""
        usual = self.usual_labels.get(result.metric, {})
        return sum(usual.get(label) == value for label, value in result.labels)


def given_labels(series_column: str, results: Collection[Result] = ()) -> list[str]:
    """Returns the labels that --series_column lists, and checks them against the `results` if there are any."""
    wanted = [] if series_column.lower() == "none" else [label.strip() for label in series_column.split(",")]
    labels = sorted({label for result in results for label, _ in result.labels})
    if results and (unknown := [label for label in wanted if label not in labels]):
        raise InputError(
            f"No result has the label {unknown[0]!r} (--series_column). Their labels are {listing(labels) or 'none'}."
        )
    return wanted


def _machine_label(results: Collection[Result]) -> list[str]:
    """Returns a list with the label in MACHINES that best names the series, or an empty list if none fits.

    It prefers a label that all results have, and among those one that varies.
    """
    ranks = {}
    for label in MACHINES:
        owners = [(one.metric, value) for one in results for name, value in one.labels if name == label]
        varies = len({value for _, value in owners}) > 1
        # Machines that share no metric, such as a web server and its database, are parts of one system.
        if owners and (not varies or len(set(owners)) > len({metric for metric, _ in owners})):
            is_everywhere = len(owners) == len(results)
            ranks[label] = is_everywhere, is_everywhere and varies
    return [max(ranks, key=ranks.__getitem__)] if ranks else []


def _channel_labels(presence: Presence, series_labels: Sequence[str]) -> list[str]:
    """Returns the labels needed to tell apart the results of one metric that exist at the same time in one series."""
    every = [dict(result.labels) for result in presence]
    metric = next(iter(presence)).metric
    counts = {label: len({one.get(label) for one in every}) for label in sorted(set().union(*every))}
    kept = [label for label, count in counts.items() if count > 1 and label not in series_labels]

    def _groups(labels: Iterable[str]) -> list[list[int]]:
        groups, keys = collections.defaultdict(list), [*series_labels, *labels]
        for one, steps in zip(every, presence.values(), strict=True):
            groups[tuple(map(one.get, keys))].append(steps)
        return list(groups.values())

    if any(map(_coexist, _groups(kept))):
        raise InputError(
            f"Two queries return {metric!r} with the same labels. Name each of them, as in --query='before=EXPR'."
        )
    # A label with many values is the least likely to have the same ones in every series, so it is dropped first.
    for label in sorted(kept, key=counts.__getitem__, reverse=True):
        if not any(map(_coexist, fewer := _groups(one for one in kept if one != label))):
            if len(fewer) < len(_groups(kept)):
                _LOG.info("%s: joined results that differ in %r, since they follow one another", metric, label)
            kept.remove(label)
    return kept


def _coexist(presences: list[int]) -> bool:
    """Whether one of these results mostly overlaps the others. A result and its successor may overlap briefly."""
    covered = 0
    for steps in sorted(presences, key=int.bit_count, reverse=True):
        if 2 * (steps & covered).bit_count() > steps.bit_count():
            return True
        covered |= steps
    return False

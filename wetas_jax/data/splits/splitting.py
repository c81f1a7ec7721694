"""Divides series into training, validation and test parts. Only the labels of whole windows guide it."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import SPLITS, Dataset, Series, Undivided, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.data.time import timeline

_Item = TypeVar("_Item")
Splits = dict[str, list[Series]]
SHARES = (0.5, 0.2, 0.3)
_FEWEST_ANOMALOUS = {"train": 2, "valid": 1}


def parse_shares(text: str | None) -> tuple[float, ...]:
    """Returns --shares as three fractions that sum to 1."""
    if text is None:
        return SHARES
    try:
        train, valid, test = parts = [float(part) for part in text.replace(",", ":").split(":")]
        if train > 0 and valid > 0 and test >= 0 and np.isfinite(sum(parts)):
            return tuple(part / sum(parts) for part in parts)
    except ValueError:
        pass
    raise InputError(f"--shares is {text!r}; give training, validation and test shares, such as 5:2:3 or 7:3:0.")


def as_the_paper(series: Sequence[Series]) -> Splits:
    """Cuts each series of n points in time order, into floor(0.5 n) points, floor(0.2 n) points and the rest."""
    return _cut(series, [(len(one) // 2, len(one) // 2 + len(one) // 5) for one in series])


def deal(items: Sequence[_Item], shares: Sequence[float]) -> dict[str, list[_Item]]:
    """Hands each item to the split furthest below its share, so every stretch of the list is spread evenly."""
    hands: dict[str, list[_Item]] = {split: [] for split in SPLITS}
    for count, item in enumerate(items, 1):
        owed = [share * count - len(hands[split]) for split, share in zip(SPLITS, shares, strict=True)]
        hands[SPLITS[int(np.argmax(owed))]].append(item)
    return hands


def divided(whole: Undivided, window: int) -> Splits:
    """Splits the user's series, and cuts them at their long gaps."""
    splits = split(whole.series, window, whole.how, whole.shares)
    return {name: timeline.cut_at_gaps(part, window) for name, part in splits.items()}


def without_test(dataset: Dataset, window: int, *, keeps_validation: bool) -> Dataset:
    """Returns the user's data in windows of this length, with nothing held back for a test.

    With `keeps_validation`, the validation split stays as it is, and the rest is the training split. That is for a
    method that does not train on its validation split, and so must not have the newest data there.
    """
    whole = dataset.undivided
    assert whole is not None
    if keeps_validation:
        splits = divided(whole, window)
        splits |= {"train": splits["train"] + splits["test"], "test": []}
    else:
        train, valid, _ = whole.shares
        splits = divided(whole._replace(shares=(train / (train + valid), valid / (train + valid), 0)), window)
    return dataclasses.replace(dataset, window=window, splits=splits)


def split(series: Sequence[Series], window: int, how: str | None, shares: Sequence[float]) -> Splits:
    """Divides the series as `how` says: by "time", by "series" or by "window".

    The default is by time. It is by series if there are at least four, that gives splits that can be trained on, and
    either the series are short or a split by time lacks anomalous or normal windows.
    """
    if how is None:
        short = np.median([len(one) for one in series]) < 5 * window
        lacking = len(series) >= 4 and (short or shortage(_by_time(series, window, shares), window))
        how = "series" if lacking and not shortage(_by_series(series, window, shares), window) else "time"
    return {"time": _by_time, "series": _by_series, "window": _by_window}[how](series, window, shares)


def shortage(splits: Splits, window: int) -> str | None:
    """Returns the reason why these splits cannot be trained on, or None if they can."""
    for name, fewest in _FEWEST_ANOMALOUS.items():
        windows = Windows(splits[name], window)
        if len(windows.bags) < fewest:
            found = f"{len(windows.bags)} anomalous window(s) of {len(windows)}"
            return f"the {name} split has {found}, and needs {fewest}"
        if windows.labels.all():
            return f"all {len(windows)} window(s) of the {name} split are anomalous, and it needs a normal one"
    return None


def require_both_classes(splits: Splits, window: int) -> None:
    """Raises InputError unless a method that is tuned on its validation split can train on these splits."""
    if not (problem := shortage(splits, window)):
        return
    every = Windows([one for part in splits.values() for one in part], window)
    if (~every.labels).sum() < 4:
        remedy = "Use a shorter --window, or add data without anomalies."
    elif len(every.bags) < 5:
        remedy = f"The data has only {len(every.bags)} in all. The fast preset can train on as few as one."
    else:
        remedy = "Pass --split=window to spread the anomalies over the splits, or use the fast preset."
    raise InputError(f"Cannot train: {problem}. {remedy}")


def _cut(series: Sequence[Series], cuts: Sequence[Sequence[int]]) -> Splits:
    bounds = [(0, *pair, len(one)) for one, pair in zip(series, cuts, strict=True)]
    return {
        name: [one.cut(at[i], at[i + 1]) for one, at in zip(series, bounds, strict=True) if at[i] < at[i + 1]]
        for i, name in enumerate(SPLITS)
    }


def boundaries(series: Series, window: int) -> np.ndarray:
    """Returns the points at which a series may be cut: between two windows, and not within an incident."""
    places = np.append(np.arange(0, len(series), window), len(series))
    allowed = np.ones(len(places), bool)
    for start, stop in () if series.incidents is None else series.incidents:
        allowed[start // window + 1 : -(-stop // window)] = False
    return places[allowed]


def _by_time(series: Sequence[Series], window: int, shares: Sequence[float]) -> Splits:
    def _cuts(one: Series) -> list[int]:
        places = boundaries(one, window)
        return [int(places[np.abs(places - share * len(one)).argmin()]) for share in np.cumsum(shares)[:2]]

    return _cut(series, [_cuts(one) for one in series])


def _by_series(series: Sequence[Series], window: int, shares: Sequence[float]) -> Splits:
    anomalous = [bool(len(Windows([one], window).bags)) for one in series]
    hands = [deal([i for i, mark in enumerate(anomalous) if mark == kind], shares) for kind in (True, False)]
    return {name: [series[i] for i in sorted(hands[0][name] + hands[1][name])] for name in SPLITS}


def _by_window(series: Sequence[Series], window: int, shares: Sequence[float]) -> Splits:
    pieces = []
    for one in series:
        places = boundaries(one, window)
        # Neighbouring anomalous windows may share one anomaly, so they stay together.
        if one.incidents is None and one.point_labels is not None:
            marked = np.logical_or.reduceat(one.point_labels, places[:-1])
            places = np.delete(places, [i for first, stop in runs(marked) for i in range(first + 1, stop)])
        pieces += [one.cut(start, stop) for start, stop in zip(places[:-1].tolist(), places[1:].tolist(), strict=True)]
    return _by_series(pieces, window, shares)

"""Divides series into training, validation and test parts. Only the labels of whole windows guide it."""

import logging
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import SPLITS, Series, runs
from wetas_jax.data.splits.windows import Windows

_LOG = logging.getLogger(__name__)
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


def split(series: Sequence[Series], window: int, how: str | None, shares: Sequence[float]) -> Splits:
    """Divides the series as `how` says: by "time", by "series" or by "window".

    The default is by time. It is by series if there are at least four, that gives splits that can be trained on, and
    either the series are short or a split by time lacks anomalous or normal windows.
    """
    if how is None:
        short = np.median([len(one) for one in series]) < 5 * window
        lacking = len(series) >= 4 and (short or shortage(_by_time(series, window, shares), window))
        how = "series" if lacking and not shortage(_by_series(series, window, shares), window) else "time"
        if how == "series":
            _LOG.info("each series goes whole to training, validation or test, and is not cut in time (see --split)")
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
    """Raises InputError if the splits cannot be trained on, and warns if they hold few anomalies."""
    windows = {name: Windows(series, window) for name, series in splits.items()}
    if problem := shortage(splits, window):
        anomalous = sum(len(part.bags) for part in windows.values())
        normal = sum(int((~part.labels).sum()) for part in windows.values())
        if normal < 4:
            remedy = "Use a shorter --window, or add data without anomalies."
        elif anomalous < 3:
            remedy = f"The data has only {anomalous} in all. Label more incidents, or use a shorter --window."
        else:
            remedy = (
                "Pass --split=window to spread the anomalies over the splits, "
                "or move the cuts with --shares, such as 6:4:0."
            )
        raise InputError(f"Cannot train: {problem}. {remedy}")
    if len(test := windows["test"]) and not len(test.bags):
        _LOG.warning(
            "The test split holds no anomaly, so its metrics will be null. "
            "Pass --split=window to spread the anomalies over the splits."
        )
    if len(windows["train"].bags) < 10:
        _LOG.warning(
            "Only %d anomalous windows are available to train on. Label more incidents for a reliable model.",
            len(windows["train"].bags),
        )


def _cut(series: Sequence[Series], cuts: Sequence[Sequence[int]]) -> Splits:
    bounds = [(0, *pair, len(one)) for one, pair in zip(series, cuts, strict=True)]
    return {
        name: [one.cut(at[i], at[i + 1]) for one, at in zip(series, bounds, strict=True) if at[i] < at[i + 1]]
        for i, name in enumerate(SPLITS)
    }


def _boundaries(series: Series, window: int) -> np.ndarray:
    """Returns the points at which a series may be cut: between two windows, and not within an incident."""
    places = np.append(np.arange(0, len(series), window), len(series))
    allowed = np.ones(len(places), bool)
    for start, stop in () if series.incidents is None else series.incidents:
        allowed[start // window + 1 : -(-stop // window)] = False
    return places[allowed]


def _by_time(series: Sequence[Series], window: int, shares: Sequence[float]) -> Splits:
    def _cuts(one: Series) -> list[int]:
        places = _boundaries(one, window)
        return [int(places[np.abs(places - share * len(one)).argmin()]) for share in np.cumsum(shares)[:2]]

    return _cut(series, [_cuts(one) for one in series])


def _by_series(series: Sequence[Series], window: int, shares: Sequence[float]) -> Splits:
    anomalous = [bool(len(Windows([one], window).bags)) for one in series]
    hands = [deal([i for i, mark in enumerate(anomalous) if mark == kind], shares) for kind in (True, False)]
    return {name: [series[i] for i in sorted(hands[0][name] + hands[1][name])] for name in SPLITS}


def _by_window(series: Sequence[Series], window: int, shares: Sequence[float]) -> Splits:
    pieces = []
    for one in series:
        places = _boundaries(one, window)
        # Neighbouring anomalous windows may share one anomaly, so they stay together.
        if one.incidents is None and one.point_labels is not None:
            marked = np.logical_or.reduceat(one.point_labels, places[:-1])
            places = np.delete(places, [i for first, stop in runs(marked) for i in range(first + 1, stop)])
        pieces += [one.cut(start, stop) for start, stop in zip(places[:-1].tolist(), places[1:].tolist(), strict=True)]
    return _by_series(pieces, window, shares)

"""Joins the series that continue one another in several files, such as daily logs, so that they train as one."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from wetas_jax.data.formats.discovery import File
from wetas_jax.data.series import SPLIT_FOLDERS, Series, Standing
from wetas_jax.data.time import timeline

_DATE = re.compile(r"(?<!\d)(19|20)\d\d\W?[01]\d\W?[0-3]\d[\dT]*")
_SEAM = 2  # A file goes on from another if it begins within this many intervals of that one's end.
Owned = tuple[Series, File]


def joined(series: Sequence[Series], files: Sequence[File], title: str) -> list[Owned]:
    """Returns the series that remain, each with its first file. `title` names one whose files share no name."""
    if any(one.times is None for one in series) or any(SPLIT_FOLDERS.keys() & file.folders for file in files):
        return list(zip(series, files, strict=True))
    # A machine in a fleet's files, and a rotated log, have one name in all their files.
    named, loose, result = dict[str, list[Owned]](), list[Owned](), list[Owned]()
    for one, file in zip(series, files, strict=True):
        key = re.sub(rf"^({re.escape(file.name)}|{re.escape(file.series_name)})(/|$)", "", one.name)
        named.setdefault(key or file.series_name, []).append((one, file))
    for name, group in named.items():
        if len(group) > 1 and (_gaps(group) >= 0).all():
            result.append(_as_one(name, group))
        else:
            (loose if name == group[0][1].series_name else result).extend(group)
    return result + list(_chained(loose, 0, title))


def _chained(group: list[Owned], depth: int, title: str) -> Iterator[Owned]:
    """Joins files of which most go on from another. Failing that, it tries those whose names share another word."""
    parts = [re.findall(r"[\W_]*[^\W_]+", _DATE.sub("", one.name)) for one, _ in group]
    branches: dict[tuple[str, ...], list[Owned]] = {}
    for own, pair in zip(parts, group, strict=True):
        branches.setdefault(tuple(own[: depth + 1]), []).append(pair)
    if len(branches) == 1 and len(group) > 1 and depth < len(parts[0]):
        yield from _chained(group, depth + 1, title)
    elif len(group) > 1 and (gaps := _gaps(group)).min() >= 0 and np.median(gaps) <= _SEAM:
        yield _as_one("".join(parts[0][:depth]).strip("/ ._-") or title, group)
    elif len(branches) > 1:
        yield from itertools.chain.from_iterable(_chained(branch, depth + 1, title) for branch in branches.values())
    else:
        yield from group


def _gaps(group: list[Owned]) -> np.ndarray:
    """Sorts the series by time, and returns the intervals from each one's end to the next one's start."""
    if len({(str(one.times.dtype), one.timing) for one, _ in group if one.times is not None}) > 1:
        return np.array([-1])
    group.sort(key=lambda pair: timeline.seconds_of(pair[0], 1)[0])
    ends = np.array([timeline.seconds_of(one.cut(at, at + 1))[0] for one, _ in group for at in (0, len(one) - 1)])
    return np.diff(ends)[1::2] / (timeline.interval(max((one for one, _ in group), key=len)) or np.inf)


def _as_one(name: str, group: list[Owned]) -> Owned:
    """Returns one series, whose rows count through its files in time order."""
    first, *others = every = [one for one, _ in group]
    spans = [one.row_spans() for one in every]
    offsets = np.cumsum([0, *(stops.max() for _, stops in spans[:-1])])
    rows, stops = np.concatenate([np.add(span, offset) for span, offset in zip(spans, offsets, strict=True)], axis=1)
    assert first.times is not None
    whole = dataclasses.replace(
        first,
        name=name,
        values=np.concatenate([one.values for one in every]),
        point_labels=None if first.point_labels is None else np.concatenate([one.point_labels for one in every]),
        times=first.times.append([one.times for one in others]),
        rows=None if all(one.rows is None for one in every) else rows,
        row_stops=None if all(one.row_stops is None for one in every) else stops,
        standing=None,
        signs=None
        if all(one.signs is None for one in every)
        else np.concatenate([timeline.signs_of(one) for one in every]),
        parts={one.name: int(offset) for one, offset in zip(every, offsets, strict=True)},
    )
    unknown = np.concatenate([one.stands(Standing.UNKNOWN) for one in every])
    return whole.with_standing(unknown, Standing.UNKNOWN), group[0][1]

"""Finds the files that are parts of one table, because its rows or its columns were dealt among them, and joins them.

Files that merely follow one another in time are left to `time.continuing`.
"""

import collections
import itertools
import logging
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.cells.names import folded
from wetas_jax.data.cells.text import as_text, listing, words
from wetas_jax.data.cells.times import joined
from wetas_jax.data.columns import quality
from wetas_jax.data.columns.clock import clock_columns, sample_numbers, time_reader
from wetas_jax.data.columns.fleets import named_keys
from wetas_jax.data.columns.long_roles import find_long_roles
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Frames, from_memory
from wetas_jax.data.formats.registry import open_frames
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_REGULAR = 0.9  # Rows are evenly spaced if this share of their steps is within a tenth of the usual one.
_FEW_VALUES = 16  # A column that several sensors' files share is no measurement if it has at most this many values.


class _Head(NamedTuple):
    """What the first rows of a file show."""

    measured: frozenset[str]  # The folded names of its columns of numbers, or of a long table's tags.
    steady: frozenset[str]  # Those of them that could be flags or identifiers.
    rows: pd.DataFrame  # Its numbers, by the time in seconds.
    keys: pd.Series  # Each row's series and tag.


def whole_tables(tables: Mapping[str, File], dialect: Dialect, title: str) -> dict[str, File]:
    """Returns the files by their names, with the parts of each table as the `members` of one file.

    `title` names a table whose parts' names have nothing in common.
    """
    names, heads = list(tables), dict[str, _Head | None]()
    if len(names) < 2 or dialect.join == "none":
        return dict(tables)
    for some in ([*names[:2], names[-1]], names):  # Three files tell whether the others need to be looked at.
        heads |= {name: _head(tables[name], dialect) for name in some if name not in heads}
        known = {name: head for name, head in heads.items() if head}
        if dialect.join and len(known) < len(heads):
            raise InputError(f"--join={dialect.join} needs a column of times in every file. Pass --time_column.")
        is_alike = len({head.measured for head in known.values()}) < 2 and not dialect.join
        if len(known) < len(heads) or (is_alike and _side_by_side([known[name] for name in names[:2]]) is None):
            return dict(tables)
    layouts: dict[tuple, list[str]] = collections.defaultdict(list)
    for name in names:
        layouts[known[name].measured, name.rpartition("/")[0] * (not dialect.join)].append(name)
    groups = [
        group
        for alike in layouts.values()
        for group in ([alike] if _share_rows(alike, known, dialect.join) else [[name] for name in alike])
    ]
    result = {}
    for group in _with_columns(groups, known, dialect.join):
        name = group[0] if len(group) == 1 else _shared_name(group) or title
        name = group[0] if name in result else name
        members = tuple(tables[one] for one in group)
        result[name] = members[0] if len(group) == 1 else File(name, members[0].path, members=members)
        if len(group) > 1:
            _LOG.info("%s: read as one table, joined by their times (see --join)", listing(group, 4))
    return result


def open_table(file: File, dialect: Dialect) -> Frames:
    """Opens a file, or joins its members by their times into one table in time order."""
    if not file.members:
        return open_frames(file, dialect)
    layouts: dict[tuple, list[pd.DataFrame]] = collections.defaultdict(list)
    for member in reversed(file.members):
        frames = open_frames(member, dialect)
        clock, table = _by_time(member.name, frames, dialect, whole=True)
        own = member.series_name.rpartition("/")[2] * (dialect.join == "columns" and table.shape[1] == 1)
        table = (
            table.set_axis([own], axis=1)
            if own and re.fullmatch(r"(?i)val(ue)?|channel\d", table.columns[0])
            else table
        )
        layouts[tuple(sorted(map(folded, table)))].insert(0, table)
    tables = [pd.concat(parts) for parts in reversed(layouts.values())]
    table = tables[0].sort_index(kind="stable") if len(tables) == 1 else _beside(file, tables, dialect)
    result = from_memory(file.name, table.rename_axis(clock).reset_index(), dialect)
    result.heading, result.numbers = frames.heading, frames.numbers
    return result


def _by_time(file: str, frames: Frames, dialect: Dialect, *, whole: bool) -> tuple[str, pd.DataFrame]:
    """Returns the title of the times, and the other columns with the times as their index."""
    clock = clock_columns(file, frames, dialect, frames.columns)
    numeric = [name for name in frames.columns if name not in clock and len(sample_numbers(frames, name))]
    table = pd.concat(list(frames.chunks(set(clock), numeric))) if whole else frames.sample
    (reader := time_reader(file, frames, dialect, clock)).add(cells := joined(table, clock))
    times = reader.result() if whole else next(iter(reader.readings().values()))
    numbering = [name for name in table if str(name).startswith("Unnamed: ")]
    return str(cells.name), table.drop(columns=[*clock, *numbering]).set_axis(times)


def _head(file: File, dialect: Dialect) -> _Head | None:
    """Returns None for a file without a column of times."""
    frames = open_frames(file, dialect)
    if frames.sample.empty or not clock_columns(file.name, frames, dialect, frames.columns):
        return None
    table = _by_time(file.name, frames, dialect, whole=False)[1]
    if min(np.mean(steps := np.diff(seconds(table.index)) > 0), np.mean(~steps)) > 0.3 and table.index.is_unique:
        table = _by_time(file.name, frames, dialect, whole=True)[1]  # Shuffled rows show nothing until all are read.
    table = table.set_axis(seconds(table.index)).sort_index()
    roles = find_long_roles(file.name, frames, dialect, None, None)
    tags = [roles.tag] if roles and roles.tag else []
    keys = table[[*named_keys(list(table), dialect.series_column), *tags]].astype(str).sum(axis=1).astype(str)
    numeric = [name for name in table if len(sample_numbers(frames, name))]
    rows = table[numeric].apply(lambda cells: pd.to_numeric(as_text(cells).str.replace(",", "."), errors="coerce"))
    measured = frozenset(map(folded, as_text(table[tags[0]]) if tags else numeric))
    return _Head(
        measured, frozenset(folded(name) for name in numeric if rows[name].nunique() <= _FEW_VALUES), rows, keys
    )


def _side_by_side(heads: Sequence[_Head]) -> list[pd.DataFrame] | None:
    """Returns the rows of one series in the time that all files cover, or None unless each file has other times."""
    parts = [head.rows[(head.keys == heads[0].keys.iloc[0]).to_numpy()] for head in heads]
    parts = [part for part in parts if len(part) > 1]
    start, stop = (pick((part.index[end] for part in parts), default=0) for pick, end in ((max, 0), (min, -1)))
    parts = [part[start:stop] for part in parts]
    times = np.concatenate([part.index.unique() for part in parts] or [[]])
    return parts if len(parts) > 1 and len(times) > 10 and len(np.unique(times)) > _REGULAR * len(times) else None


def _share_rows(names: Sequence[str], heads: Mapping[str, _Head], join: str | None) -> bool:
    """Whether files with the same columns hold one table's rows: they fill one another's gaps, and their values fit."""
    if join or (parts := _side_by_side([heads[name] for name in names])) is None:
        return join == "rows"
    whole = pd.concat(parts).astype(float).sort_index()
    apart = pd.concat([part.astype(float).diff() for part in parts])
    # Machines that merely report in turns make the joined values jump back and forth.
    roughness = ((whole.diff() ** 2).mean() / (apart**2).mean()).max()
    if roughness > 1.5 or _is_regular(whole.index):
        return not roughness > 1.5
    if roughness < 0.9 and not all(_is_regular(part.index) for part in parts):
        raise InputError(
            f"{listing(names, 4)} have the same columns at different times. Pass --join=rows if they are parts of one "
            "table, or --join=none if each is a series."
        )
    return False


def _is_regular(times: pd.Index) -> bool:
    return len(steps := np.diff(times.unique())) > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.1) >= _REGULAR


def _with_columns(groups: list[list[str]], heads: Mapping[str, _Head], join: str | None) -> list[list[str]]:
    """Merges the groups of files that hold different columns of one series.

    Where several series are divided in this way, what is left of a file's name without its sensor names the series.
    """
    layouts: dict[frozenset[str], list[list[str]]] = collections.defaultdict(list)
    for group in groups:
        layouts[heads[group[0]].measured].append(group)
    merged: dict[object, list[str]] = collections.defaultdict(list)
    if join == "columns" and len(layouts) == 1:
        for (name,) in groups:
            merged[name.rpartition("/")[0]].append(name)
        return list(merged.values()) if len(merged) < len(groups) else [[name for (name,) in groups]]
    counts = collections.Counter(name for layout in layouts for name in layout)
    for layout, alike in layouts.items():
        shared = {name for name in layout if counts[name] > 1}
        if len(layouts) < 2 or shared == layout or not shared <= heads[alike[0][0]].steady:
            return groups
        sensor = set.intersection(*(set(words(name)) for group in alike for name in group))
        for group in alike:
            rest = set.intersection(*(set(words(name)) for name in group)) - sensor
            merged[tuple(word for word in words(group[0]) if word in rest) if len(alike) > 1 else ()] += group
    return list(merged.values())


def _shared_name(names: Sequence[str]) -> str:
    """Returns the words with which all the names begin, or else those with which they all end."""
    parts = [re.split(r"(\W+|_)", name) for name in names]
    alike = [
        [own[0] for own in itertools.takewhile(lambda own: len({*own}) == 1, zip(*side, strict=False))]
        for side in (parts, map(reversed, parts))
    ]
    return max(("".join(end).strip("/ ._-") for end in (alike[0], alike[1][::-1])), key=len)


def _beside(file: File, tables: Sequence[pd.DataFrame], dialect: Dialect) -> pd.DataFrame:
    """Puts tables with different columns side by side. Each table's quality flags stay with its own values."""
    keys = [
        name for name in named_keys(list(tables[0]), dialect.series_column) if all(name in table for table in tables)
    ]
    spans = [(seconds(table.index).min(), seconds(table.index).max()) for table in tables]
    if (
        max(start for start, _ in spans) >= min(stop for _, stop in spans)
        or len({str(one.index.dtype).count(",") for one in tables}) > 1
    ):
        raise InputError(
            f"{listing((one.name for one in file.members), 4)} have neither the same columns nor the same times. "
            "Name their columns alike, pass --timezone, or leave some out with --ignore_files."
        )
    parts = []
    for table in tables:
        flags = [name for name in table if quality.may_flag(name) and len(words(name)) == 1]
        values = [name for name in table if name not in (*keys, *flags)]
        table = table.assign(**{f"{name} {flag}": table[flag] for name in values for flag in flags}).drop(columns=flags)
        table = table.set_index(keys, append=True)
        repeats = table.groupby(level=list(range(len(keys) + 1)), dropna=False).cumcount()
        parts.append(table.set_index(repeats, append=True))
    whole = pd.concat(parts, axis=1, sort=not all(part.index.equals(parts[0].index) for part in parts))
    return (
        whole.loc[:, ~whole.columns.duplicated()].droplevel(-1).reset_index(keys or None, drop=False)
        if keys
        else whole.loc[:, ~whole.columns.duplicated()].droplevel(-1)
    )

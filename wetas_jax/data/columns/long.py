"""Turns a long table, with one row for each time and tag, into a wide one, with one column for each tag.

A tag is the name of a channel, as process historians call it.
"""

import collections
import difflib
import logging
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells import grids
from wetas_jax.data.cells.clocks import shifted, steady_seconds
from wetas_jax.data.cells.names import find_name, folded, tidy_name
from wetas_jax.data.cells.text import as_text, listing, words
from wetas_jax.data.cells.times import joined
from wetas_jax.data.columns import quality
from wetas_jax.data.columns.clock import time_reader, timing
from wetas_jax.data.columns.fleets import names_series
from wetas_jax.data.columns.long_roles import LongRoles, find_long_roles
from wetas_jax.data.formats.frames import Frames, Origin, from_memory, given_column
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_RARE = 0.05  # A tag with less than this share of the usual tag's rows may be misspelt.
_SYSTEM_TAG = r"\$.*\$"  # Siemens' panels log their own events under tags such as $RT_OFF$.


def widened(file: str, frames: Frames, dialect: Dialect, label: str | None, channels: Sequence[str] | None) -> Frames:
    """Returns a long table as a wide one, and any other table unchanged.

    `label` is the label column. `channels` are those that a trained model needs, and None in training.
    """
    if (roles := find_long_roles(file, frames, dialect, label, channels)) is None:
        return frames
    clock, value, label = roles.clock, roles.values[0], label and find_name(label, frames.columns)
    table = pd.concat(list(frames.chunks({*clock, *roles.flags, *filter(None, [roles.tag])}, roles.values)))
    tags = table[roles.tag].astype("string").fillna("").str.strip() if roles.tag else pd.Series("", table.index)
    kept = np.flatnonzero(~tags.isin(marks := [tag for tag in tags.unique() if re.fullmatch(_SYSTEM_TAG, tag)]))
    if marks and len(kept):
        _LOG.info("%s: left out the system's own tag(s) %s", file, listing(marks))
        table, tags = table.iloc[kept], tags.iloc[kept]
    elif marks:
        raise InputError(
            f"{file} holds only the system's own tag(s) {listing(marks)}, and no values. Export the sensors' tags too."
        )
    needs_value = channels is not None and len(channels) == 1 and find_name(channels[0], roles.values)
    if needs_value and tags.nunique() > 1:
        return frames
    if needs_value or (tags.nunique() < 2 and not dialect.tag_column and channels is None):
        tags = pd.Series("", table.index)  # A single tag's channel keeps the name of the column of values.
    reader = time_reader(file, frames, dialect, clock)
    reader.add(stamps := joined(table, clock))
    times = reader.result()
    taken = [*clock, *roles.values, *roles.flags, *filter(None, (roles.tag, label))]
    key = _series_column(file, frames, table, dialect, taken, times, tags)
    if left_out := [name for name in frames.columns if name not in (*taken, key)]:
        _LOG.info("%s: left out column(s) other than the times, tags and values: %s", file, listing(left_out))

    codes, names = pd.factorize(tags)
    owners = pd.factorize(as_text(table[key]))[0] if key else np.zeros(len(table), np.int64)
    unit = timing(frames, dialect, clock, reader, times).unit
    times, moments, step = _placed(times, unit, owners, codes, dialect)
    codes, names = _merged(file, dialect, codes, list(names), owners * len(table) + pd.factorize(moments)[0])
    # A tag that repeats at one time gets a further row, so that no value is lost.
    places = pd.DataFrame({"owner": owners, "moment": moments, "tag": codes})
    places["repeat"] = places.groupby(list(places), dropna=False).cumcount()
    point = places.groupby(["owner", "moment", "repeat"], dropna=False).ngroup().to_numpy()
    first = np.unique(point, return_index=True)[1]
    limits.check_size(file, len(first), len(names))
    _LOG.info(
        "%s: read as a long table, with %d channel(s) named in %r and values in %s (see --tag_column)",
        *(file, len(names), roles.tag or value, listing(roles.values)),
    )

    title = str(stamps.name)
    wide = {title: pd.Series(times[first])} | ({key: table[key].iloc[first].reset_index(drop=True)} if key else {})
    cells = _cells(file, table.drop(columns=[key] if key else []), roles, codes, dialect, frames.numbers.settled)
    for code, rows in pd.Series(codes).groupby(codes).indices.items():
        name = names[code] or value
        wide[name + " (tag)" * (name in wide)] = cells.iloc[rows].set_axis(point[rows]).reindex(range(len(first)))
    if label:  # If the rows at one time differ in their labels, a label other than the most common one wins.
        usual = (table[label] == table[label].mode().get(0)) | table[label].isna()
        order = np.lexsort((usual.to_numpy(bool, na_value=True), point))
        wide[label] = table[label].iloc[order[np.unique(point[order], return_index=True)[1]]].reset_index(drop=True)
    result = from_memory(file, pd.DataFrame(wide), dialect)
    result.numbers, result.places = frames.numbers, table.index[first]
    result.origin = Origin(kept[first], kept[len(point) - 1 - np.unique(point[::-1], return_index=True)[1]] + 1)
    # Clock times and durations are seconds by now, whatever the title says.
    units = frames.heading.units if reader.holds_numbers else {title: "s"}
    result.heading = frames.heading._replace(units=units, zone=reader.titled_zone or "", grid=step)
    return result


def _placed(
    times: pd.Index, unit: float, owners: np.ndarray, codes: np.ndarray, dialect: Dialect
) -> tuple[pd.Index, np.ndarray, float | None]:
    """Returns each row's time, a number that is equal for rows at the same time, and the step of the grid.

    `owners` numbers each row's series, and `codes` its tag. If the tags report at their own times, the times are moved
    to a common grid. Otherwise the step is None.
    """
    moments, reports = np.empty(len(times)), collections.defaultdict(list)
    groups = pd.DataFrame({"owner": owners, "tag": codes}).groupby(["owner", "tag"]).indices
    for (owner, _), rows in groups.items():
        moments[rows] = unit * steady_seconds(pd.Index(times[rows].to_series().ffill().bfill()))
        reports[owner].append(moments[rows])
    if not (step := grids.chosen_step(reports.values(), dialect)):
        return times, moments, None
    shifts = np.zeros(len(times))
    for rows in groups.values():
        shifts[rows] = grids.shifts(moments[rows], step)
    return shifted(times, shifts / unit), np.round((moments + shifts) / step), step


def _cells(
    file: str, table: pd.DataFrame, roles: LongRoles, codes: np.ndarray, dialect: Dialect, settled: dict[str, str]
) -> pd.Series:
    """Returns each row's value, which is missing where its quality flag is bad.

    If a column of units varies within a tag, each value gets its unit appended, so that it can be converted.
    """
    cells = table[roles.values[0]]
    for name in roles.values[1:]:
        cells = as_text(cells).where(as_text(cells) != "", as_text(table[name]))
    if roles.flags:
        text = None if pd.api.types.is_numeric_dtype(cells) else as_text(cells).str.replace(",", ".")
        numbers = (cells if text is None else pd.to_numeric(text, errors="coerce")).to_numpy(
            np.float64, na_value=np.nan
        )
        bad = [quality.bad_rows(file, table[name], numbers, dialect, settled) for name in roles.flags]
        cells = cells.mask(np.any(bad, axis=0))
    for name in table:
        if words(str(name)) in (["unit"], ["units"], ["uom"]) and table[name].groupby(codes).nunique().max() > 1:
            return (as_text(cells) + " " + as_text(table[name])).where(as_text(cells) != "", "")
    return cells


def _merged(
    file: str, dialect: Dialect, codes: np.ndarray, tags: list[str], moments: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Merges the spellings of a tag, and returns each row's new code and the names of the remaining tags.

    Two spellings of one tag never have values at the same time. A rare tag that only resembles another is an error.
    """
    counts, spellings, targets = np.bincount(codes), dict[str, int](), np.arange(len(tags))
    for code in np.argsort(-counts, kind="stable").tolist():
        name = folded(tags[code].strip("\0."))
        is_rare = counts[code] < _RARE * np.median(counts) and name not in spellings and not dialect.tag_column
        near = difflib.get_close_matches(name, spellings, 1, 0.75) if is_rare else []
        usual = spellings[near[0]] if near else spellings.setdefault(name, code)
        if usual != code and not np.isin(moments[codes == code], moments[codes == usual]).any():
            if near:
                raise InputError(
                    f"{file} has the tag {tags[code]!r} in a few rows that lack {tags[usual]!r}. Correct it if it is "
                    "misspelt. To read every tag as it is written, name their column with --tag_column."
                )
            _LOG.info("%s: read the tag %r as %r", file, tags[code], tags[usual])
            targets[code] = usual
    codes, kept = pd.factorize(targets[codes])
    return codes, [tidy_name(tags[code]) for code in kept]


def _series_column(
    file: str, frames: Frames, table: pd.DataFrame, dialect: Dialect, taken: list[str], times: pd.Index, tags: pd.Series
) -> str | None:
    """Returns the column that names each row's series, or None. `taken` are the columns that have other roles."""
    if dialect.series_column:
        return given_column(file, frames, dialect.series_column, "--series_column")
    places = pd.DataFrame({"time": times, "tag": tags.to_numpy()})
    free = [name for name in frames.columns if name not in taken and 1 < table[name].nunique() <= len(table) // 3]
    if named := [name for name in free if names_series(name) and table.groupby(tags)[name].nunique().max() > 1]:
        return named[0]
    if places.duplicated().mean() > 0.3 and free:
        raise InputError(
            f"{file} has several values for one time and tag. If one of {listing(free)} names their series, "
            "pass --series_column=NAME, and otherwise --series_column=none."
        )
    return None

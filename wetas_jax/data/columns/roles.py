"""Decides from a table's first rows which columns are channels, times, labels and names of series."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import units
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import as_text, is_value, listing, words
from wetas_jax.data.columns import fleets, quality
from wetas_jax.data.columns.clock import clock_columns, repeats_time, sample_numbers
from wetas_jax.data.columns.states import MOST_WORDS
from wetas_jax.data.formats.frames import Frames, given_column, require_column
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_ROW_NUMBERS = re.compile(
    r"unnamed 0|index|idx|id|(record|rec|row|line|sample|scan|seq|sequence)( ?(no|nr|num|number|id))?|no|nr|"
)
_MOST_KEYS = 6  # At most this many spare columns are searched for the names of series.


class Roles(NamedTuple):
    """The columns of one table, by what they hold."""

    channels: list[str]
    clock: list[str]  # One column of times, or a date and a clock time, or none.
    label: str | None
    key: str | None  # The user's --series_column.
    # Columns such as pump_id. They may name series, which can be decided only once all rows are read.
    identifiers: list[str]
    spare: list[str]  # Other columns that are not channels and may name series.
    texts: list[str]  # Columns of a few words, which may be states of the machine.
    flags: dict[str, list[str] | None]  # Columns of quality flags, each with the channels that it applies to.


def find_roles(
    file: str,
    frames: Frames,
    dialect: Dialect,
    *,
    label_column: str | None,
    ignore: Sequence[str],
    channels: Sequence[str] | None,
    searched: bool,
) -> Roles:
    """Returns the roles of a table's columns. The channels are `channels`, or else all remaining numeric columns.

    Columns that may name series are listed only if `searched` is true.
    """
    if frames.sample.empty:
        raise InputError(f"{file} has no rows of data.")
    label = require_column(file, frames, label_column, "--label_column") if label_column else None
    key = given_column(file, frames, dialect.series_column or None, "--series_column")
    ignored = {frames.columns[-1] if name == "-1" else find_name(name, frames.columns) for name in ignore}
    wanted = (name if name in frames.columns else find_name(name, frames.columns) for name in channels or ())
    taken = {label, key, *ignored, *wanted}
    clock = clock_columns(file, frames, dialect, [name for name in frames.columns if name not in taken])
    free = [name for name in frames.columns if name not in {*taken, *clock}]
    # A long table's flags were applied when it was made wide.
    flags = {} if frames.origin else quality.beside_channels(file, frames, dialect, free)
    if clocks := [name for name in free if clock and channels is None and repeats_time(frames, name)]:
        _LOG.info("%s: left out column(s) that hold the time again: %s (see --time_column)", file, listing(clocks))
    free = [name for name in free if name not in (*flags, *clocks)]
    ids = [name for name in free if searched and fleets.is_identifier(name) and _is_whole(frames.sample[name])]
    free = [name for name in free if name not in ids]
    sources = _numeric(file, frames, free) if channels is None else _match(file, frames, channels, free)
    spare = sorted(
        (name for name in free if searched and name not in sources), key=lambda name: not fleets.names_series(name)
    )
    spare = [
        name
        for name in spare[:_MOST_KEYS]
        if fleets.names_series(name) or frames.sample[name].astype("string").nunique() < 100
    ]
    few = (name for name in free if channels is None and name not in sources and not fleets.names_series(name))
    texts = [name for name in few if frames.sample[name].astype("string").nunique() <= MOST_WORDS]
    return Roles(
        texts=texts, channels=sources, clock=clock, label=label, key=key, identifiers=ids, spare=spare, flags=flags
    )


def _is_whole(sample: pd.Series) -> bool:
    """Whether a column's first rows hold no fractions."""
    return not as_text(sample).str.fullmatch(r"-?\d*[.,]\d*[1-9]\d*").any()


def _numeric(file: str, frames: Frames, free: list[str]) -> list[str]:
    """Returns the `free` columns that hold numbers, except row numbers such as those that pandas and R write."""

    def _is_text(cells: pd.Series) -> bool:
        if pd.api.types.is_numeric_dtype(cells):
            return False
        text = [cell for cell in as_text(cells) if cell][:100]
        if len(suffixes := {units.unit_of(cell) or "" for cell in text}) == 1 and suffixes.pop()[:1].isspace():
            return False  # The cells are numbers that all carry the same unit.
        return 2 * sum(is_value(cell) and not re.search(r"\d[:/-]\d|\.\d+\.\d+\.", cell) for cell in text) < len(text)

    def _is_index(name: str) -> bool:
        if not (_ROW_NUMBERS.fullmatch(" ".join(words(name))) or frames.heading.units.get(name) == "Sequence"):
            return False
        steps = np.diff(sample_numbers(frames, name))
        return bool(
            len(steps) == len(frames.sample) - 1 == (steps > 0).sum()
            if name in ("Unnamed: 0", "index")
            else len(steps) > 2 and (np.abs(steps) == 1).all()
        )

    dropped = [name for name in free if _is_text(frames.sample[name]) or _is_index(name)]
    if dropped:
        _LOG.info("%s: left out column(s) of text or row numbers: %s", file, listing(dropped))
    if len(dropped) == len(free):
        raise InputError(
            f"{file} has no numeric column to use as a channel. Its columns are {listing(frames.columns)}."
        )
    return [name for name in free if name not in dropped]


def _match(file: str, frames: Frames, channels: Sequence[str], free: list[str]) -> list[str]:
    """Returns the column of each channel. They are matched by name, or by position if either side has no names."""
    found = [name if name in frames.columns else find_name(name, frames.columns) for name in channels]
    if all(found) and len(set(found)) == len(found):
        return [name for name in found if name]
    if not frames.has_header or all(re.fullmatch(r"channel\d+", name) for name in channels):
        numeric = _numeric(file, frames, [name for name in frames.columns if name in free or name in found])
        if len(numeric) == len(channels):
            return numeric
        raise InputError(f"{file} has {len(numeric)} channel(s), but {len(channels)} are needed: {listing(channels)}.")
    missing = [name for name, source in zip(channels, found, strict=True) if not source or found.count(source) > 1]
    raise InputError(f"{file} lacks the channel(s) {listing(missing)}. Its columns are {listing(frames.columns)}.")

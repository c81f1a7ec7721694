"""Decides which columns of an incident list hold the start, the end and the duration."""

import contextlib
import itertools
import re
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.cells.durations import spelled_units
from wetas_jax.data.cells.text import as_text, is_value, listing, looks_like_date, words
from wetas_jax.data.cells.times import CLOCK, TimeReader
from wetas_jax.data.formats.frames import given_column
from wetas_jax.data.labels.lists import Listed
from wetas_jax.data.source import Dialect, Listing


def _sets(*texts: str) -> list[set[str]]:
    return [set(text.split()) for text in texts]


# The words for a start and for an end are ranked, the plainest first. So a list with both "start" and "created" begins
# its incidents at "start".
_START = _sets(
    "start started starts starting begin begins began beginning from first onset since von ab beginn anfang "
    "debut début inicio inizio t0 st",
    "occurred opened open raised triggered fired activated active on in down failed",
    "detected created reported",
)
_END = _sets(
    "end ended ends ending stop stopped to until till finish finished last bis ende fin fine t1 et",
    "resolved resolution cleared clear recovered recovery restored fixed repaired deactivated off out up offset",
    "closed close completed",
)
_DURATION = set("duration dur length len dauer durée duree duración duracion lasted downtime span ttr".split())
ROWS = set("row rows index idx indices frame frames sample samples point points pos position".split())
_MOMENT = ROWS | set(
    "time timestamp datetime date day at when moment clock ts stamp t zeit datum uhrzeit offset elapsed".split()
)
# In an incident list, "m" means minutes. In a data column it would mean metres.
UNITS = {"m": 60.0} | spelled_units(
    "ms msec millis milliseconds s sec secs second seconds sek sekunden min mins minute minutes minuten "
    "h hr hrs hour hours std stunden d days tage"
)
# These words may stand beside a word for a start or an end without changing its meaning.
_FILLER = (
    _MOMENT
    | UNITS.keys()
    | _sets(
        "incident event anomaly fault failure alarm alert outage attack window period segment interval range label "
        "utc gmt local epoch unix of the in no nr number seen total hh mm ss"
    )[0]
)
_BOOKKEEPING = {"updated", "modified", "edited", "changed", "exported", "imported", "inserted", "created"}
# These words are so common that they count only in the name of a column that holds dates.
_SYMBOLS = {"on", "in", "off", "out", "up", "down", "st", "et", "active"}
_RANKED = set.union(*_START, *_END)
# A time under such a name is neither the start nor the end of the incident.
_HANDLING = _BOOKKEEPING | set("ack acked acknowledged viewed notified assigned reported due checked".split())
_GLUED = re.compile(
    r"^(start|begin|end|stop|from|to|event)(time|date|datetime|timestamp|ts|zeit|datum|row|frame|index|idx)$"
)


class Roles(NamedTuple):
    """The columns that place the incidents. The start and the end are each one column, or a date and a clock time."""

    start: list[str]
    end: list[str]
    duration: str | None
    # The column of states, if the list is a log of state changes. An end is then exclusive, and an empty end lies after
    # the data.
    closed_by: str | None = None

    @property
    def used(self) -> list[str]:
        return list(dict.fromkeys([*self.start, *self.end, *filter(None, [self.duration])]))


def name_words(name: str) -> set[str]:
    """Returns the words of a column's name. Compounds such as "starttime" are split too."""
    return {part for word in words(name) for part in _GLUED.sub(r"\1 \2", word).split()}


def find_roles(listed: Listed, owner: str | None, timed: bool, given: Listing) -> Roles:
    """Finds the columns of starts, ends and durations.

    `owner` is the column that names each incident's series, and `timed` is whether the data has times.
    """
    file, table = listed.file, listed.table
    cells = {name: [cell for cell in as_text(table[name]) if cell] for name in table if name != owner}
    dated = [name for name, text in cells.items() if 2 * sum(map(looks_like_date, text)) > len(text)]
    valued = [name for name, text in cells.items() if any(is_value(cell) and re.search(r"\d", cell) for cell in text)]
    named = {name: name_words(name) for name in cells}

    def _ranked(ranks: list[set[str]], taken: list[str]) -> list[str]:
        """Returns the free columns whose names have a word of the first rank that any of them has."""
        for rank in ranks:
            fitting = [
                name
                for name in valued
                if name not in taken
                and (hits := named[name] & rank)
                and not (rank is not _START[0] and rank is not _END[0] and named[name] & (_START[0] | _END[0]))
                and not named[name] & (_HANDLING - _RANKED)  # As in "Last Viewed".
                and not (hits <= _SYMBOLS and (named[name] - _SYMBOLS) & _RANKED)  # As in created_on.
                and (name in dated or (named[name] <= rank | _FILLER and not hits <= _SYMBOLS))
            ]
            if fitting:
                return fitting
        return []

    def _is_clock(name: str) -> bool:
        return name in dated and 2 * sum(bool(re.fullmatch(CLOCK, cell)) for cell in cells[name]) > len(cells[name])

    def _one(names: list[str], flag: str) -> list[str]:
        """Picks a date with its clock time, or else one column. Times beat row numbers if the data has times."""
        clocks = [name for name in names if _is_clock(name)]
        dates = [name for name in names if name in dated and name not in clocks]
        if len(dates) == len(clocks) == 1 and not any(":" in cell for cell in cells[dates[0]]):
            return dates + clocks
        rows = [name for name in names if named[name] & ROWS]
        best = (dates or clocks or rows or names) if timed else (rows or [n for n in names if n not in dated] or names)
        if len({frozenset(named[name] - {"utc", "gmt", "local"}) for name in best}) > 1:
            raise InputError(f"{file} has {listing(best)}. Pass {flag}=NAME to say which to use.")
        return best[:1]

    def _given(flag: str, name: str | None) -> list[str] | None:
        return None if name is None else list(filter(None, [given_column(file, table, name, flag)]))

    start, end = _given("--start_column", given.start_column), _given("--end_column", given.end_column)
    duration = _given("--duration_column", given.duration_column)
    lengths = [name for name in cells if named[name] & _DURATION and re.search(r"\d", "".join(cells[name]))]
    taken = [*(end or []), *(duration or lengths)]
    if not start:
        ends = _ranked(_END[:1], taken)
        moments = [
            name for name in valued if name not in (*taken, *ends) and named[name] & _MOMENT and named[name] <= _FILLER
        ]
        # A plain "timestamp" is the start, unless a word says that another column is.
        start = _one(
            _ranked(_START[:1], taken) or _ranked(_START[1:2], taken) or moments or _ranked(_START[2:], taken),
            "--start_column",
        )
    if not start and not listed.has_header and len(valued) == 2:
        start, end = valued[:1], valued[1:]
    free = [name for name in valued if name not in (*taken, *_ranked(_END, taken))]
    if not set(free) & set(dated):  # The only time in a log of states may be called last_changed.
        start = start or [name for name in dated if "changed" in named[name]][:1]
    if not start and (ordered := _in_order(listed, [name for name in free if not named[name] & _HANDLING])):
        start = [*ordered][:1]
    if not (start := start or (free if len(free) == 1 else [name for name in free if name in dated])) or (
        len(start) > 1 and not _is_clock(start[1])
    ):
        raise InputError(
            f"{file} needs the columns start and end, or one column named time or row, and optionally series. "
            f"Its columns are {listing(table)}; --start_column and --end_column name others."
        )
    days = [name for name in dated if name not in start and not _is_clock(name) and named[name] <= _FILLER]
    if len(start) == 1 and _is_clock(start[0]) and days:
        start = [days[0], *start]
    if end is None:
        end = _one(_ranked(_END, [*start, *taken]), "--end_column")
    if duration is None:
        bare = [
            name
            for name in valued
            if name not in (*start, *end) and named[name] and named[name] <= UNITS.keys() | {"elapsed"}
        ]
        duration = [] if end else _one(lengths or bare, "--duration_column")
    return Roles(start, end, next(iter(duration), None))


def _in_order(listed: Listed, names: list[str]) -> dict[str, pd.Series]:
    """Returns the columns of dates among `names` with their times, if each precedes the next in all rows."""
    times: dict[str, pd.Series] = {}
    for name in names:
        with contextlib.suppress(InputError):
            (reader := TimeReader(listed.file, Dialect(), listed.numbers)).add(listed.table[name])
            read = min(reader.readings().values(), key=lambda one: one.max() - one.min())
            times |= {name: pd.Series(seconds(read)).where(read.notna())} if isinstance(read, pd.DatetimeIndex) else {}
    ordered = dict(sorted(times.items(), key=lambda pair: (pair[1] - next(iter(times.values()))).mean()))
    return {} if any((after < one).any() for one, after in itertools.pairwise(ordered.values())) else ordered


def with_settled_ends(listed: Listed, roles: Roles, owner: str | None, given: Listing) -> Roles:
    """Finds the ends by what the columns hold, if no name says which they are. In doubt it raises InputError.

    The ends are the only later dates, if most come before the next start. Incidents are read as moments only if nothing
    else in the list could be their end.
    """
    if roles.end or roles.duration or given.end_column is not None:
        return roles
    first, moments = pd.to_numeric(listed.table[roles.start[0]], errors="coerce"), "--end_column=none"
    others = [name for name in listed.table if name not in (*roles.start, owner)]
    dates = _in_order(listed, [roles.start[0], *(name for name in others if not name_words(name) & _HANDLING)])
    if len(dates) == 2 and [*dates][:1] == roles.start:
        starts, ends = pd.DataFrame(dates).sort_values(roles.start).to_numpy().T
        if np.sum(ends[:-1] > starts[1:]) <= len(starts) // 5 or owner:
            return roles._replace(end=[*dates][1:])
    for name in sorted(others, key=lambda name: bool(name_words(name) & _BOOKKEEPING)):
        text = [cell for cell in as_text(listed.table[name]) if cell]
        if not any(is_value(cell) and re.search(r"\d", cell) for cell in text):
            continue
        dated = 2 * sum(map(looks_like_date, text)) > len(text)
        lapses = pd.to_numeric(listed.table[name], errors="coerce") - first
        later = len(first) > 2 and lapses.between(0, first.diff().abs().max()).fillna(False).all()
        if dated and name_words(name) & _BOOKKEEPING:
            raise InputError(
                f"{listed.file} has no column of ends, and {name!r} says only when a row was written. Export the ends "
                f"too, or pass {moments} to read each {roles.start[0]!r} as the moment of an incident."
            )
        if dated or later or name_words(name) & _END[0]:
            length = f"--duration_column={shlex.quote(name)} if it is a length, " * (not dated)
            raise InputError(
                f"{listed.file} has no end, but {name!r} may be one. Pass --end_column={shlex.quote(name)} if it is, "
                f"{length}or {moments} to read each incident as a moment."
            )
    return roles

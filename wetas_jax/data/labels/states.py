"""Finds the rows of an incident list that are no incidents of their own.

In a log of state changes, one row opens an incident and a later row closes it. In any list, a row may say that nothing
was wrong.
"""

import dataclasses
import logging
import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import marks
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.cells.text import SWITCHES, as_text, fault, listing, refuse, words
from wetas_jax.data.cells.times import TimeReader, joined
from wetas_jax.data.formats import edf
from wetas_jax.data.labels.columns import Roles
from wetas_jax.data.labels.lists import Listed
from wetas_jax.data.source import Dialect, Listing

_LOG = logging.getLogger(__name__)
_OPENS = {word for word in marks.ANOMALOUS if " " not in word} | set(
    "alerting alm firing fired active activated raised raise triggered trigger open opened on start started starts "
    "begin begins onset down offline problem critical crit warning warn high low hi lo hihi lolo set trip tripped in "
    "came come coming incoming kommt kommend gekommen aktiv beginn ein début debut apparition inicio activa "
    "activo".split()
)
_ALL_WELL = set("normal ok okay good healthy nominal up online running".split())
_ENDS = set(
    "resolved resolve cleared clear inactive deactivated closed close off end ended ends offset stop stopped finished "
    "recovered recovery restored reset rtn return returned out went gone going outgoing geht gehend gegangen inaktiv "
    "behoben ende aus fin disparition inactiva inactivo resuelto".split()
)
_NEITHER = set("pending nodata unknown paused ack acked acknowledged acknowledge quittiert silenced".split())
_STATE_NAMES = set("state status zustand estado état etat transition active alarm alert firing value".split())
_EARLIER = set("prev previous old from before last former prior alt".split())
_KNOWN_SHARE = 0.6  # A column holds states if it has words for them in this share of its rows.
_MOST_KEYS = 20  # At most this many columns are tried as the names of the alarms.
_OPEN = 1
_CLOSE = -1
# In a column with one of these words in its name, the values 0 and "no" also mean that a row is not an incident.
_VERDICTS = set(
    "label verdict class target truth y anomaly anomalous abnormal attack outlier confirmed valid real "
    "fault faulty failure normal healthy false ok trial edf".split()
)
_QUESTIONS = {"verdict", "confirmed", "valid", "real", "truth"}  # These ask whether, and not which kind.
# A short cell that matches this may deny that there was an incident.
_DENIAL = (
    r"(?:(?:no|not|non|false|keine?|pas de|sin) (?:an? )?(?:real )?(?:fault|fail|problem|issue|incident|anomal|defect|"
    r"trouble|bug|error|alarm|alert|confirm|fehl|störung|défaut|fall)|nothing |(?:nff|ntf|fehlalarm|test)$)\D{0,20}$"
)
_NO_VERDICTS = {"id", "no", "nr", "number", "code", "count", "score", "value", "description", "note", "comment"}
# In columns with these names, "normal" is a grade of incident and not a verdict.
_GRADES = {"priority", "prio", "severity", "urgency", "impact", "level"}
_DISMISSED = (*marks.NORMAL, "false", "fp", "rejected", "dismissed", "invalid", "not confirmed")


def paired(
    listed: Listed, roles: Roles, owner: str | None, dialect: Dialect, given: Listing
) -> tuple[Listed, Roles, Listing]:
    """Turns a log of state changes into a list of incidents, and returns any other list as it is.

    Each row that opens an incident gets the time of its closing row as its end.
    """
    table, start = listed.table, joined(listed.table, roles.start)
    end = joined(table, roles.end) if roles.end else start
    # Grafana repeats the time as the end, and lists the regions that people drew among the changes.
    moments = (as_text(end).isin(["", "0"]) | (as_text(end) == as_text(start))).to_numpy(bool)
    free = [name for name in table if name not in (*roles.used, owner)]
    if roles.duration or (given.end_column or "").lower() == "none" or moments.sum() < 2:
        return listed, roles, given
    earlier = [name for name in free if _EARLIER & set(words(name))]
    for name in sorted((name for name in free if name not in earlier), key=lambda name: not _names_state(name)):
        changes, chosen = _changes(listed, name, given)
        changes = changes * moments
        if (changes != 0).sum() < 2 or not ((changes == _OPEN).any() and (changes == _CLOSE).any()):
            continue
        order = _time_order(listed, start, dialect)
        order = order[changes[order] != 0]
        keys = table.iloc[order].drop(columns=[*roles.used, name]).fillna("").reset_index(drop=True)
        opens, closes = _pairs(pd.Series(changes[order] == _OPEN), keys, owner)
        if not _are_changes(table[name].iloc[order], changes[order], closes):
            continue
        opens, closes, drawn = order[opens], np.where(closes < 0, -1, order[closes]), np.flatnonzero(~moments)
        _announce(listed.file, table[name], opens, closes, changes)
        ends = pd.concat([start.iloc[closes].mask(closes < 0, ""), end.iloc[drawn]])
        kept = [one for one in table if one not in (name, *earlier, *roles.end) or one in roles.start]
        rows = table.iloc[[*opens, *drawn]][kept].assign(**{(title := f"{start.name}, closing"): ends.array})
        rest = dataclasses.replace(given, anomalous=None) if chosen else given
        return listed._replace(table=rows), Roles(roles.start, [title], None, closed_by=name), rest
    return listed, roles, given


def _names_state(name: str) -> bool:
    return bool(_STATE_NAMES & set(words(name))) or name.lower().endswith(("state", "status"))


def _meaning(cell: str, takes_switches: bool) -> int | None:
    """Returns _OPEN or _CLOSE for a state, 0 for a state that changes nothing, and None for any other cell."""
    said = words(cell)
    if len(said) > 8:
        return None
    if takes_switches and (switch := {"0": 0.0, "1": 1.0, **SWITCHES}.get(cell.lower().removesuffix(".0"))) is not None:
        return _OPEN if switch else _CLOSE
    if {"no", "not", "false"} & set(said):
        return _CLOSE if takes_switches and "false" not in said and {*said} & _OPENS else 0
    return _CLOSE if {*said} & (_ENDS | _ALL_WELL) else _OPEN if {*said} & _OPENS else 0 if {*said} & _NEITHER else None


def _changes(listed: Listed, name: str, given: Listing) -> tuple[np.ndarray, bool]:
    """Returns _OPEN, _CLOSE or 0 for each row, and whether --anomalous decided that."""
    cells, named = as_text(listed.table[name]), _names_state(name)
    switches = named and not marks.says_normal(name)
    meanings = cells.map({cell: _meaning(cell, switches) for cell in cells.unique()}).astype(float).to_numpy()
    filled = (cells != "").to_numpy(bool)
    alternates = _alternates(cells)
    if (
        ((named and "value" not in words(name)) or alternates)
        and (meanings == _CLOSE).any()
        and given.anomalous is None
    ):
        # In a column that has a closing state, any unknown word is taken for a kind of trouble.
        meanings = np.where(np.isnan(meanings) & filled & ~cells.str.match(r"-?\d").to_numpy(bool), _OPEN, meanings)
    known = np.isfinite(meanings).sum() >= _KNOWN_SHARE * filled.sum()
    if given.anomalous is not None and (known or (named and alternates)):
        if (marked := marks.among(cells, given.anomalous, listed.numbers)).any():
            # Alarms that --anomalous does not name change nothing, unless it names only states that usually close an
            # incident.
            others = filled & (meanings != 0) & ((meanings != _OPEN) | (meanings[marked] == _CLOSE).all())
            return np.where(marked, _OPEN, np.where(others, _CLOSE, 0)), True
    elif alternates and _is_verdict(name) and not named and not _ENDS & {*words(" ".join(cells[:2]))}:
        raise InputError(
            f"{listed.file} has no ends, and {name!r} alternates between {listing(cells[:2])}. If it switches an "
            "incident on and off, name it state. Otherwise pass --end_column=none to read each row as a moment."
        )
    elif alternates and named and not known:
        raise InputError(
            f"{listed.file} has no ends, and {name!r} alternates between {listing(cells[:2])}. Pass the value that "
            f"opens an incident, as in --anomalous={shlex.quote(cells.iloc[0])}, or --end_column=none for moments."
        )
    return np.nan_to_num(meanings).astype(int) * known, False


def _alternates(cells: pd.Series) -> bool:
    """Whether two values take turns, but for a rare repeat."""
    return len(cells) > 3 and cells.nunique() == 2 and (cells[1:].to_numpy() != cells[:-1].to_numpy()).mean() > 0.9


def _time_order(listed: Listed, start: pd.Series, dialect: Dialect) -> np.ndarray:
    """Returns the rows in time order.

    Ambiguous dates are read in the way that best fits the file's own order, which may have the newest row first.
    """
    (reader := TimeReader(listed.file, dialect, listed.numbers)).add(start)
    axes = [seconds(times) for times in reader.readings().values()]
    axis = min(axes, key=lambda axis: min((np.diff(axis) < 0).sum(), (np.diff(axis) > 0).sum()))
    rows = np.arange(len(axis))
    return np.lexsort((-rows if (np.diff(axis) < 0).sum() > (np.diff(axis) > 0).sum() else rows, axis))


def _pairs(opening: pd.Series, others: pd.DataFrame, owner: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rows that open an incident and those that close them, or -1 for one that stays open.

    Several alarms may be active at once. They are told apart by the columns that, used to group the rows, make
    opening and closing alternate best.
    """

    def _groups(keys: list[str]) -> pd.Series:
        return others.groupby(keys).ngroup() if keys else pd.Series(0, opening.index)

    def _faults(keys: list[str]) -> int:
        grouped = opening.groupby(_groups(keys))
        return int((opening == grouped.shift(fill_value=False)).sum() + grouped.last().sum())

    keys, spare = [owner] if owner else [], [name for name in others if 1 < others[name].nunique() < len(others)]
    while (best := min(([*keys, name] for name in spare[:_MOST_KEYS]), key=_faults, default=keys)) and (
        _faults(best) < _faults(keys)
    ):
        keys = best
    groups = _groups(keys)
    changing = opening.index[opening != opening.groupby(groups).shift(fill_value=False)].to_series()
    following = changing.groupby(groups).shift(-1, fill_value=-1)
    opens = changing[opening].to_numpy()
    return opens, following[opens].to_numpy()


def _are_changes(cells: pd.Series, changes: np.ndarray, closes: np.ndarray) -> bool:
    """Whether the rows are changes of state, and not moments that each have a verdict or a ticket's status."""
    closed, closing = int((closes >= 0).sum()), cells[changes == _CLOSE]
    ending = sum(bool(_ENDS & set(words(cell))) for cell in closing)
    if _is_verdict(str(cells.name)) and not ending and not re.search("state|status", str(cells.name).lower()):
        return False
    return closed > 0 and 3 * closed >= 2 * ending - 2


def _announce(file: str, cells: pd.Series, opens: np.ndarray, closes: np.ndarray, changes: np.ndarray) -> None:
    opening, closing = (listing(cells[changes == change].unique(), 4) for change in (_OPEN, _CLOSE))
    _LOG.info(
        "%s: read as changes of %r, where %s opens an incident and %s closes it (see --anomalous and --end_column)",
        *(file, cells.name, opening, closing),
    )
    if (closes < 0).any():
        place = f"{cells.index.name} {cells.index[opens[closes < 0][0]]}"
        _LOG.warning("%s: nothing closes the incident in %s, so it lasts to the end of the data.", file, place)


def normal_rows(listed: Listed, taken: Sequence[str], given: Listing) -> tuple[np.ndarray, str | None]:
    """Returns which rows of the list are not incidents, and the column that says so."""
    file, table = listed.file, listed.table
    free = sorted((name for name in table if name not in taken), key=lambda name: not _is_verdict(name))
    if given.anomalous == "all":
        return np.zeros(len(table), bool), None
    if given.anomalous is not None:
        for name in free:
            if (marked := marks.among(table[name], given.anomalous, listed.numbers)).any():
                return _dismissing(listed, name, ~marked)
        raise InputError(f"No column of {file} holds --anomalous={given.anomalous}. Its columns are {listing(table)}.")
    for name in free:
        text = marks.spelled(table[name])
        numbers = listed.numbers.read(table[name], SWITCHES)[0] if _is_verdict(name) else np.full(len(text), np.nan)
        refuse(file, table[name], numbers < 0, "may mean normal or anomalous. Pass --anomalous=VALUE[,VALUE].")
        dismissed = text.isin(_DISMISSED if _is_verdict(name) else [*marks.NORMAL, "rejected", "dismissed"]).to_numpy(
            bool
        )
        if marks.says_normal(name) and not np.isnan(numbers).all():
            return _dismissing(listed, name, numbers > 0)
        normal = dismissed | (numbers == 0) | (text.isin(["n", "none"]).to_numpy(bool) & _is_verdict(name))
        if name == edf.ANNOTATION and len(kinds := table[name][~normal].unique()) > 1:
            raise InputError(
                f"{file} has annotations of several kinds: {listing(kinds)}. Pass those that mark anomalies, as in "
                f"--anomalous={shlex.quote(str(kinds[0]))}."
            )
        if _GRADES & set(words(name)):
            continue
        kinds = table[name][~normal & (text != "").to_numpy(bool)].unique()
        denies = (text.str.match(_DENIAL).to_numpy(bool) & ~normal).any()
        is_known = text[~normal].isin(["", "y", *marks.ANOMALOUS]) | np.isfinite(numbers[~normal])
        if denies or (_QUESTIONS & set(words(name)) and _is_verdict(name) and len(kinds) > 1 and not is_known.all()):
            raise InputError(
                f"{file} has the {name!r} values {listing(kinds, 5)}, and some may say that nothing was wrong. Pass "
                "those that mark incidents as --anomalous=VALUE[,VALUE], or --anomalous=all."
            )
        if normal.any():
            return _dismissing(listed, name, normal)
        if _is_verdict(name) and len(kinds) > 1:
            _LOG.info("%s: %s are all read as kinds of incident (see --anomalous)", file, listing(kinds, 5))
    return np.zeros(len(table), bool), None


def _is_verdict(name: str) -> bool:
    """Whether a column's name suggests that it says whether each row is an incident."""
    return bool(_VERDICTS & set(words(name))) and not _NO_VERDICTS & set(words(name))


def _dismissing(listed: Listed, name: str, normal: np.ndarray) -> tuple[np.ndarray, str]:
    """Logs the rows that column `name` calls normal and returns both. Raises InputError if all rows are normal."""
    if normal.all():
        problem = "says that this row is normal, and so do all others. Pass --anomalous=VALUE if it does not."
        raise fault(listed.file, listed.table[name], normal, problem)
    if normal.any():
        values = listing(listed.table[name][normal].fillna("").unique(), 5)
        _LOG.info(
            "%s: %d row(s) are not incidents, since %r is %s (see --anomalous)", listed.file, normal.sum(), name, values
        )
    return normal, name

"""Cleans the text of cells, tells values from names, and quotes them in messages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import units
from wetas_jax.data.cells.names import find_name

# The spellings of a missing value, in lower case.
MISSING = frozenset(["", *"- -- \u2013 \u2014 ? na n/a n.a. nan -nan nat <na> null none nil \\n".split()])
MISSING |= {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!"}
Mask: TypeAlias = pd.Series | np.ndarray | bool  # It says which cells are meant. True means all of them.
_TEXT = pd.StringDtype()
_EMPTY = pa.scalar("", pa.large_string())
_MISSING = pa.array(sorted(MISSING), pa.large_string())
# The characters that call for each Unicode normal form. East Asian keyboards type full-width digits and letters, and
# macOS stores an accent apart from its letter.
_UNUSUAL_LETTERS: dict[Literal["NFKC", "NFC"], str] = {"NFKC": "[\uff01-\uff5e]", "NFC": "[\u0300-\u036f]"}
# The words for the two states of a switch, with their values.
SWITCHES = dict.fromkeys(["true", "yes", "on", "wahr", "ja", "vrai", "oui"], 1.0)
SWITCHES |= dict.fromkeys(["false", "no", "off", "falsch", "nein", "faux", "non"], 0.0)

GROUPING = " '\u00a0\u202f\u2009\u2019"  # Thousands separators other than the point and the comma.
SIGNS = "%$\u20ac\u00a3\u00a5"  # The percent and currency signs that may stand beside a number.
_NUMBER = re.compile(rf"[(+\-\u2212{SIGNS} ]*(\d[\d.,{GROUPING}]*|[.,]\d+|inf)(e[+-]?\d+)?[-){SIGNS}{GROUPING}]*")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d:\d\d|\d{8}t\d{4}|\d[ -][a-z]{3,9}[ ,-]+\d\d|[a-z]{3} \d+,? \d{4}"
    r"|\d{2,4}[年년] ?\d{1,2}[月월]"
)


def is_value(cell: str) -> bool:
    """Whether a cell holds data, as opposed to a name."""
    if len(cell.strip()) > units.LONGEST_VALUE:
        return False
    if units.has_known_unit(cell.strip()):
        return True
    cell = cell.strip().lower()
    return cell in SWITCHES or bool(_NUMBER.fullmatch(cell) or _DATE.match(cell) or looks_like_date(cell))


def looks_like_date(cell: str) -> bool:
    """Whether a cell holds a date or a clock time, possibly after a weekday or the name of a month."""
    cell = cell.strip().lower()
    # A row of units may give a zone such as UTC+01:00, which is not a time.
    if re.fullmatch(r"\W?(utc|gmt) ?[+-][\d:]+\W?", cell):
        return False
    found = re.findall(r"[^\W\d]{2,}", cell)
    known = "jan feb mar apr may jun jul aug sep oct nov dec mon tue wed thu fri sat sun am pm utc gmt at"
    return bool(_DATE.match(cell) or (_DATE.search(cell) and all(word[:3] in known.split() for word in found)))


def words(name: str) -> list[str]:
    """Returns the words of a name in lower case, whether spaces, punctuation or camelCase separate them."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def require_part(file: str, kind: str, wanted: str, names: Sequence[str], flag: str) -> str:
    """Returns the sheet or the group (`kind`) that `flag` means, by its name or by its number from 1."""
    numbered = wanted.isdecimal() and 0 < int(wanted) <= len(names)
    if (found := find_name(wanted, names) or (names[int(wanted) - 1] if numbered else None)) is None:
        raise InputError(f"{file} has no {kind} {wanted!r} ({flag}). Its {kind}s are {listing(names)}.")
    return found


def listing(names: Iterable[str], most: int = 12) -> str:
    """Returns the first `most` names, quoted and joined for a message, with a count of the rest."""
    names = list(names)
    return ", ".join(map(repr, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def fault(file: str, cells: pd.Series, bad: Mask, problem: str) -> InputError:
    """Returns an error that locates and quotes the first bad cell. The index of `cells` holds line or row numbers."""
    first = int(np.argmax(np.asarray(bad)))
    where = f"{file}, {cells.index.name or 'row'} {cells.index[first]}, column {cells.name!r}"
    return InputError(f"{where}: {cells.astype('string').fillna('').iloc[first][:60]!r} {problem}")


def refuse(file: str, cells: pd.Series, bad: Mask, problem: str) -> None:
    """Raises the `fault` of the first bad cell, if there is one."""
    if np.any(bad):
        raise fault(file, cells, bad, problem)


def as_text(cells: pd.Series) -> pd.Series:
    """Returns trimmed strings, which are empty where a value is missing.

    Every reader calls this many times on a few cells, for which Arrow's own functions are much quicker than pandas'.
    """
    text = pc.fill_null(pa.array(cells.array.astype(_TEXT, copy=False), pa.large_string()), _EMPTY)
    if not pc.all(pc.string_is_ascii(text)).as_py():
        for form, letters in _UNUSUAL_LETTERS.items():
            if pc.any(pc.match_substring_regex(text, letters)).as_py():
                text = pa.array([unicodedata.normalize(form, cell) for cell in text.to_pylist()], pa.large_string())
    text = pc.utf8_trim(pc.utf8_trim_whitespace(text), "\u00a0\u200b\ufeff\x00\x1a")
    text = pc.if_else(pc.is_in(pc.utf8_lower(text), _MISSING), _EMPTY, text)
    return pd.Series(_TEXT.__from_arrow__(text), cells.index, name=cells.name, copy=False)

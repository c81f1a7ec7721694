"""What the text in a cell means: a number, a name, or nothing."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.files import units

_LOG = logging.getLogger(__name__)

MISSING = frozenset(
    [
        "",
        "-",
        "--",
        "\u2013",
        "\u2014",
        "?",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "-nan",
        "nat",
        "<na>",
        "null",
        "none",
        "nil",
        "\\n",
    ]
) | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!"}
SWITCHES = dict.fromkeys(["true", "yes", "on", "wahr", "ja", "vrai", "oui"], 1.0)
SWITCHES |= dict.fromkeys(["false", "no", "off", "falsch", "nein", "faux", "non"], 0.0)

_GROUPING = " '\u00a0\u202f\u2009\u2019"
_UNITS = "%$\u20ac\u00a3\u00a5"
_NUMBER = re.compile(rf"[(+\-\u2212{_UNITS} ]*(\d[\d.,{_GROUPING}]*|[.,]\d+|inf)(e[+-]?\d+)?[-){_UNITS}{_GROUPING}]*")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d:\d\d|\d{8}t\d{4}|\d[ -][a-z]{3,9}[ ,-]+\d\d|[a-z]{3} \d+,? \d{4}"
)


def is_value(cell: str) -> bool:
    """Whether a cell holds data, as opposed to a name."""
    if units.has_known_unit(cell.strip()):
        return True
    cell = cell.strip().lower()
    return cell in SWITCHES or bool(_NUMBER.fullmatch(cell) or _DATE.match(cell) or looks_like_date(cell))


def looks_like_date(cell: str) -> bool:
    """A date, with at most a weekday and a month's name before its first digit."""
    cell = cell.strip().lower()
    found = re.findall(r"[^\W\d]{2,}", cell)
    known = "jan feb mar apr may jun jul aug sep oct nov dec mon tue wed thu fri sat sun am pm utc gmt at"
    return bool(_DATE.match(cell) or (_DATE.search(cell) and all(word[:3] in known.split() for word in found)))


def tidy_name(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").replace("\u200b", "").split())


def words(name: str) -> list[str]:
    """In lower case, however they are joined."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """The name meant by `wanted`: itself, or the only one equal up to case, spacing or a wrong code page."""
    for fold in (
        str,
        str.casefold,
        lambda name: re.sub(r"[^\x00-\x7f]+", "?", re.sub(r"[ _-]", "", name.casefold())),
    ):
        matches = [name for name in names if fold(name) == fold(tidy_name(wanted))]
        if len(matches) == 1 and (fold(matches[0]).strip("?") or matches[0] == wanted):
            return matches[0]
    return None


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(map(repr, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def fault(file: str, cells: pd.Series, bad: "pd.Series | np.ndarray", problem: str) -> InputError:
    """An error about the first bad cell. The index of `cells` holds line or row numbers."""
    first = int(np.argmax(np.asarray(bad)))
    where = f"{file}, {cells.index.name or 'row'} {cells.index[first]}, column {cells.name!r}"
    return InputError(f"{where}: {cells.astype('string').fillna('').iloc[first][:60]!r} {problem}")


def as_text(cells: pd.Series) -> pd.Series:
    """Trimmed strings, empty where a value is missing."""
    text = cells.astype("string").fillna("")
    if text.str.contains("[\uff01-\uff5e]").any():  # Full-width digits and letters.
        text = text.str.normalize("NFKC")
    text = text.str.strip().str.strip("\u00a0\u200b\ufeff\x00\x1a")
    return text.mask(text.str.lower().isin(MISSING), "")


class Numbers:
    """Reads numbers as one file spells them. It learns the decimal mark from the first cell that proves it."""

    def __init__(self, file: str, decimal: str | None, missing_values: str | None = None) -> None:
        self._file, self.decimal = file, decimal
        self._missing = [value.strip() for value in (missing_values or "").lower().split(",") if value.strip()]
        self.units: dict[str, str] = {}  # By column. Files of one dataset share them.

    def learn(self, text: pd.Series) -> None:
        if self.decimal is not None:
            return
        text = text.str.replace(f"[{_GROUPING}{_UNITS}()+\u2212-]", "", regex=True)
        votes = {}
        for mark, other in (".,", ",."):
            fraction = text.str.fullmatch(rf"(\d*|\d{{1,3}}([{other}]\d{{3}})+)[{mark}]\d+([eE]\d+)?")
            proves = fraction & ~text.str.fullmatch(rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}")
            votes[mark] = int((proves | text.str.fullmatch(rf"\d{{1,3}}([{other}]\d{{3}}){{2,}}")).sum())
        if any(votes.values()):
            self.decimal = max(votes, key=votes.__getitem__)

    def read(self, cells: pd.Series, named: dict[str, float] = SWITCHES) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where there is none, and which cells hold something other than a number."""
        if pd.api.types.is_complex_dtype(cells):
            raise fault(self._file, cells, np.ones(1, bool), "is complex. Store its two parts as columns.")
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(np.float64, na_value=np.nan), np.zeros(len(cells), bool)
        given = as_text(cells).str.lower()
        text = given.str.replace("\u2212", "-").str.replace(f"[{_GROUPING}]?[{_UNITS}][{_GROUPING}]?", "", regex=True)
        text = text.str.replace(r"^\((.*)\)$", r"-\1", regex=True).str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
        self.learn(text)
        if self.decimal is None and (open_ := text.str.fullmatch(r"[+-]?\d{1,3},\d{3}")).any():
            raise self.ambiguous(cells, open_)
        mark = self.decimal or "."
        grouping = f"[{_GROUPING}{'.' if mark == ',' else ','}]"
        grouped = text.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({grouping}\d{{3}})+([{mark}]\d*)?")
        text = text.mask(grouped, text.str.replace(grouping, "", regex=True))
        if mark == ",":
            text = text.mask(text.str.contains(".", regex=False), "").str.replace(",", ".")
        values = pd.to_numeric(text, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        values = np.where(np.isnan(values), given.map(named).to_numpy(np.float64, na_value=np.nan), values)
        return values, np.isnan(values) & (given != "").to_numpy(bool)

    def ambiguous(self, cells: pd.Series, bad: pd.Series) -> InputError:
        return fault(
            self._file,
            cells,
            bad,
            "may be a fraction or thousands. Pass --decimal=, or --decimal=. to say which.",
        )

    def read_channel(self, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """Like `read`, for measurements: they may carry a unit, or be one of the user's --missing_values."""
        numeric = pd.api.types.is_numeric_dtype(cells)
        if self._missing and not numeric:
            cells = cells.mask(as_text(cells).str.lower().isin(self._missing))
        values, bad = self.read(cells)
        if bad.any():
            values, bad = self._read_with_units(cells)
        if self._missing:
            listed = pd.to_numeric(pd.Series(self._missing), errors="coerce").to_numpy(np.float32)
            with np.errstate(over="ignore"):
                values = np.where(np.isin(values.astype(np.float32), listed), np.nan, values)
        return values, bad

    def _read_with_units(self, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        name, text = str(cells.name), as_text(cells)
        numbers, suffixes = units.split(text)
        values, bad = self.read(numbers.rename(cells.name))
        counts = suffixes[suffixes != ""].value_counts()
        found = list(dict.fromkeys(str(suffix).strip() for suffix in counts.index if suffix not in units.MULTIPLES))
        if found and name not in self.units:
            if 2 * counts.sum() < (text != "").sum():  # A slip among plain numbers.
                return values, bad | ((suffixes != "") & ~suffixes.isin(list(units.MULTIPLES))).to_numpy(bool)
            self.units[name] = units.preferred(name, found)
            _LOG.info("%s: column %r is read in %s", self._file, name, self.units[name])
        factors = {
            one: units.MULTIPLES.get(str(one)) or units.factor(str(one).strip(), self.units[name])
            for one in counts.index
        }
        if (alien := suffixes.isin([one for one, factor in factors.items() if factor is None])).any():
            raise fault(
                self._file, cells, alien, f"is not in {self.units[name]} or a multiple of it. Give the column one unit."
            )
        return values * suffixes.map(factors | {"": 1.0}).to_numpy(np.float64), bad

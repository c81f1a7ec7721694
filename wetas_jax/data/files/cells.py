"""What the text in a cell means: a number, a label, or nothing."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError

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
_SWITCHES = dict.fromkeys(["true", "yes", "on", "wahr", "ja", "vrai", "oui"], 1.0)
_SWITCHES |= dict.fromkeys(["false", "no", "off", "falsch", "nein", "faux", "non"], 0.0)
_LABELS = _SWITCHES | dict.fromkeys(["n", "f", "normal", "ok", "good"], 0.0)
_LABELS |= dict.fromkeys(["y", "t", "x", "anomaly", "anomalous", "abnormal", "attack", "alarm", "fault"], 1.0)

_GROUPING = " '\u00a0\u202f\u2009\u2019"
_UNITS = "%$\u20ac\u00a3\u00a5"
_NUMBER = re.compile(rf"[(+\-\u2212{_UNITS} ]*(\d[\d.,{_GROUPING}]*|[.,]\d+|inf)(e[+-]?\d+)?[-){_UNITS}{_GROUPING}]*")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d:\d\d|\d{8}t\d{4}|\d[ -][a-z]{3,9}[ ,-]+\d\d|[a-z]{3} \d+,? \d{4}"
)


def is_value(cell: str) -> bool:
    """Whether a cell holds data, as opposed to a name."""
    cell = cell.strip().lower()
    return cell in _SWITCHES or bool(_NUMBER.fullmatch(cell) or _DATE.match(cell) or looks_like_date(cell))


def looks_like_date(cell: str) -> bool:
    """A date, with at most a weekday and a month's name before its first digit."""
    cell = cell.strip().lower()
    words = re.findall(r"[^\W\d]{2,}", cell)
    known = "jan feb mar apr may jun jul aug sep oct nov dec mon tue wed thu fri sat sun am pm utc gmt at"
    return bool(_DATE.match(cell) or (_DATE.search(cell) and all(word[:3] in known.split() for word in words)))


def tidy_name(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").replace("\u200b", "").split())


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

    def __init__(self, file: str, decimal: str | None) -> None:
        self._file, self.decimal = file, decimal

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

    def read(self, cells: pd.Series, words: dict[str, float] = _SWITCHES) -> tuple[np.ndarray, np.ndarray]:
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
        values = np.where(np.isnan(values), given.map(words).to_numpy(np.float64, na_value=np.nan), values)
        return values, np.isnan(values) & (given != "").to_numpy(bool)

    def ambiguous(self, cells: pd.Series, bad: pd.Series) -> InputError:
        return fault(
            self._file,
            cells,
            bad,
            "may be a fraction or thousands. Pass --decimal=, or --decimal=. to say which.",
        )

    def labels(self, cells: pd.Series) -> np.ndarray:
        """1 for anomalous, 0 for normal, NaN for empty. Positive whole numbers are kinds of anomaly."""
        values, bad = self.read(cells, _LABELS)
        if (bad := bad | (values < 0) | (np.floor(values) < values)).any():
            raise fault(self._file, cells, bad, "is not a label. Use 0 and 1, true and false, or yes and no.")
        return np.minimum(values, 1)

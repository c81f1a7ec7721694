"""Reads numbers as a file spells them: with its decimal mark, its thousands separators and its units."""

import logging
from typing import Self

import numpy as np
import pandas as pd

from wetas_jax.data.cells import units
from wetas_jax.data.cells.text import GROUPING, SIGNS, SWITCHES, as_text, fault, listing
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
# Process historians and home automation servers write these texts in place of a value that they did not receive.
_SYSTEM_MARKS = (
    r"unavailable|unknown|undefined|bad( input| data| total| quality)?|i/o timeout|shutdown|pt created|comm fail|"
    r"intf shut|scan off|no (data|result|sample|value)|not connect(ed)?|calc failed|configure|out of serv(ice)?|"
    r"arc off-line|(over|under) range|\[-\d+\] no .*"
)


class Numbers:
    """Reads numbers as one file spells them. It learns the decimal mark from the first cell that proves it."""

    def __init__(self, file: str, decimal: str | None, missing_values: str | None = None) -> None:
        self._file, self.decimal = file, decimal
        self._missing = [value.strip() for value in (missing_values or "").lower().split(",") if value.strip()]
        self.units: dict[str, str] = {}  # The unit of each column. The files of one dataset share this mapping.
        # What the file has settled besides its decimal mark, under the names of `Dialect`'s fields.
        self.settled: dict[str, str] = {}
        self._usual: str | None = None

    @classmethod
    def of(cls, file: str, dialect: Dialect) -> Self:
        numbers = cls(file, dialect.decimal, dialect.missing_values)
        numbers._usual = dialect.usual_decimal
        return numbers

    def learn(self, text: pd.Series) -> None:
        """Sets the decimal mark, if it is still unknown and some cells can be read in only one way."""
        if self.decimal is not None:
            return
        text = text.str.replace(f"[{GROUPING}{SIGNS}()+\u2212-]", "", regex=True)
        votes = {}
        for mark, other in (".,", ",."):
            fraction = text.str.fullmatch(rf"(\d*|\d{{1,3}}([{other}]\d{{3}})+)[{mark}]\d+([eE]\d+)?")
            proves = fraction & ~text.str.fullmatch(rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}")
            votes[mark] = int((proves | text.str.fullmatch(rf"\d{{1,3}}([{other}]\d{{3}}){{2,}}")).sum())
        if any(votes.values()):
            self.decimal = max(votes, key=votes.__getitem__)

    def read(self, cells: pd.Series, named: dict[str, float] = SWITCHES) -> tuple[np.ndarray, np.ndarray]:
        """Returns the values, with NaN where a cell has none, and a mask of the cells that hold something else.

        `named` gives the values of words, such as 1 for "on".
        """
        if pd.api.types.is_complex_dtype(cells):
            raise fault(self._file, cells, True, "is complex. Store its two parts as columns.")
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(np.float64, na_value=np.nan), np.zeros(len(cells), bool)
        given = as_text(cells).str.lower()
        text = given.str.replace("\u2212", "-").str.replace(f"[{GROUPING}]?[{SIGNS}][{GROUPING}]?", "", regex=True)
        text = text.str.replace(r"^\((.*)\)$", r"-\1", regex=True).str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
        self.learn(text)
        if self.decimal is None and (open_ := text.str.fullmatch(r"[+-]?\d{1,3},\d{3}")).any():
            self.settle(cells, open_)
        mark = self.decimal or "."
        grouping = f"[{GROUPING}{'.' if mark == ',' else ','}]"
        grouped = text.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({grouping}\d{{3}})+([{mark}]\d*)?")
        text = text.mask(grouped, text.str.replace(grouping, "", regex=True))
        if mark == ",":
            text = text.mask(text.str.contains(".", regex=False), "").str.replace(",", ".")
        values = pd.to_numeric(text, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        values = np.where(np.isnan(values), given.map(named).to_numpy(np.float64, na_value=np.nan), values)
        return values, np.isnan(values) & (given != "").to_numpy(bool)

    def settle(self, cells: pd.Series, bad: pd.Series) -> None:
        """Takes training's decimal mark for a number such as 1,234. Without one, it raises an error."""
        if self._usual is None:
            problem = "may be a fraction or thousands. Pass --decimal=, or --decimal=. to say which."
            raise fault(self._file, cells, bad, problem)
        self.decimal = self._usual

    def read_channel(self, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """Reads measurements as `read` does, but also accepts units, --missing_values and a historian's error texts."""
        numeric = pd.api.types.is_numeric_dtype(cells)
        if self._missing and not numeric:
            cells = cells.mask(as_text(cells).str.lower().isin(self._missing))
        values, bad = self.read(cells)
        if bad.any() and self._missing != ["none"]:
            text = as_text(cells)
            if (marked := text.str.lower().str.fullmatch(_SYSTEM_MARKS).to_numpy(bool)).any():
                marks = listing(text[marked].unique())
                _LOG.info("%s, column %r: read %s as missing (see --missing_values)", self._file, cells.name, marks)
                cells, bad = cells.mask(marked), bad & ~marked
        if bad.any():
            values, bad = self._read_with_units(cells)
        if self._missing:
            listed = pd.to_numeric(pd.Series(self._missing), errors="coerce").to_numpy(np.float32)
            with np.errstate(over="ignore"):
                values = np.where(np.isin(values.astype(np.float32), listed), np.nan, values)
        return values, bad

    def _read_with_units(self, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """Reads numbers that carry units, and converts them to one unit for the column. The result is as for `read`."""
        name, text = str(cells.name), as_text(cells)
        numbers, suffixes = units.split(text)
        values, bad = self.read(numbers.rename(cells.name))
        counts = suffixes[suffixes != ""].value_counts()
        found = list(dict.fromkeys(str(suffix).strip() for suffix in counts.index if suffix not in units.MULTIPLES))
        if found and name not in self.units:
            if 2 * counts.sum() < (text != "").sum():  # If most cells have no unit, the few suffixes are typing errors.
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

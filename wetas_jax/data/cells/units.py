"""Reads numbers that carry a unit, such as 830 W and 1.2 kW."""

import re

import pandas as pd

from wetas_jax.data.cells.durations import spelled_units

# The factor of each prefix of a unit: first the metric ones, then the binary ones.
_PREFIXES = {"": 1.0, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "d": 0.1, "h": 100.0}
_PREFIXES |= {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_PREFIXES |= {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGT", 1)}
_SECONDS = spelled_units("ns us µs ms s sec min h d")  # The units of time that may follow a number in a cell.
MULTIPLES = {"k": 1e3, "M": 1e6, "G": 1e9}  # These suffixes follow a number with no space and no unit, as in 1.2k.
# A cell with more characters than this counts as text, because the patterns for a number take quadratic time.
LONGEST_VALUE = 400
# The known units, without their prefixes.
_STEMS = (
    r"Wh?|VAr?|var|V|Ah?|Hz|Pa|bar|psi|[Jj]|Nm?|[mgslLKBF]|bit|bps|Ω|Ω|[Oo]hm|S|lx|lux|mol|t|"
    r"[°º℃℉] ?[CFK]?|deg ?[CFK]?|C|rpm|RPM|pp[mb]|dB[mA]?|mmHg|mph|min|sec|h|%RH|m[23²³]"
)
_KNOWN = re.compile(rf"({'|'.join(_PREFIXES)})({_STEMS})(/\w+[²³]?)?")
_NUMBER = r"[+\-−]?(?:\d[\d.,' ]*\d|\d|[.,]\d+)(?:[eE][+-]?\d+)?"
_UNIT = r"(?:[A-Za-zµμΩΩ°º℃℉]|%R)[A-Za-zµμΩΩ°º²³/%·.23 ]{0,11}"
_CELL = f"^({_NUMBER})([ \u00a0\u202f\u2009]*{_UNIT})$"


def unit_of(cell: str) -> str | None:
    """Returns the unit after a number, with the space before it if there is one."""
    return found[2] if (found := len(cell) <= LONGEST_VALUE and re.match(_CELL, cell)) else None


def has_known_unit(cell: str) -> bool:
    return bool((unit := unit_of(cell)) and (unit in MULTIPLES or _KNOWN.fullmatch(unit.strip())))


def split(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Splits cells into their numbers and their units. A unit keeps the space before it.

    A cell of any other form is returned whole, with an empty unit.
    """
    carries = text.str.match(_CELL)
    return text.str.replace(_CELL, r"\1", regex=True), text.str.replace(_CELL, r"\2", regex=True).where(carries, "")


def factor(unit: str, target: str) -> float | None:
    """Returns the factor that converts `unit` to `target`, or None if there is none.

    The two must both be units of time, or differ only in their prefix.
    """
    unit, target = (re.sub(r"^(º|° |deg ?)", "°", one).replace("℃", "°C").replace("℉", "°F") for one in (unit, target))
    if unit in _SECONDS and target in _SECONDS:
        return _SECONDS[unit] / _SECONDS[target]
    ours, theirs = _readings(unit), _readings(target)
    if not (stems := ours.keys() & theirs.keys()):
        return None
    stem = max(stems, key=len)
    return (ours[stem] / theirs[stem]) ** (2 if stem in ("m2", "m²") else 3 if stem in ("m3", "m³") else 1)


def preferred(column: str, units: list[str]) -> str:
    """Chooses the unit in which a column is read, given the `units` that its cells carry.

    A unit in the column's name is preferred, then the unit without a prefix, then the first of `units`.
    """
    named = re.search(r"[\[(]([^\])]+)[\])]$|[_ ](\w+)$", column[-LONGEST_VALUE:])
    if named and (given := named[1] or named[2]) and factor(units[0], given) and _KNOWN.fullmatch(given):
        return given
    return next(
        (unit for unit in units if len(units) > 1 and all(unit in _readings(other) for other in units)), units[0]
    )


def _readings(unit: str) -> dict[str, float]:
    """Returns each way to split a unit into a prefix and a stem, as a mapping from the stem to the prefix's factor."""
    return {unit.removeprefix(p): size for p, size in _PREFIXES.items() if unit.startswith(p) and unit != p}

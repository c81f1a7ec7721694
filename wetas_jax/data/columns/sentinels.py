"""Finds the numbers that loggers write in place of a missing value.

A sentinel is a customary code, such as -9999, that lies far outside all other values. Any other spike stays.
"""

import logging
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.columns.table import Table

_LOG = logging.getLogger(__name__)
_CODE = re.compile(r"-99(\.9+)?|-?(9{3,}|8{4,}|[67]999)(\.[89]+)?")  # Customary codes, such as -9999.
# The limits of the integer types.
_INTEGER_LIMITS = {
    float(np.float32(n)) for bits in (15, 16, 31, 32, 63, 64) for n in (2**bits - 1, -(2**bits), 1 - 2**bits)
}
# The 16-bit limits in registers that count tenths or hundredths.
_INTEGER_LIMITS |= {-3276.8, 3276.7, 6553.5, -327.68, 327.67, 655.35}
_HUGE = 1e20  # A value of at least this size is always a code.
# A code is a sentinel if it lies this far outside the range of the other values, in multiples of that range.
_FAR = 3
_FAR_BELOW_ZERO = 0.5  # This smaller distance is enough for a negative code, if the other values are never negative.
_MOST_CODES = 4  # A channel may have this many codes below its values, and as many above.
_GROUP = 64  # The number of rows that `_by_column` takes together.
# For each channel, its few lowest and highest values. A code comes with its number of rows, and any other value with 0.
Survey = list[dict[np.float32, int]]
Code = tuple[int, np.float32]  # A channel, and a value in it.


def blank_sentinels(file: str, table: Table, usual: str | None) -> set[str]:
    """Replaces the sentinels of a whole table by NaN in place, and returns them. See `report`."""
    blank(table.values, sentinels_in(seen := survey(table.values)))
    return report(file, table.columns, seen, usual)


def survey(values: np.ndarray) -> Survey:
    """Returns all that decides which of these values are sentinels. The surveys of a file's parts can be `merged`."""
    seen: Survey = []
    for cells, *ends in zip(values.T, _by_column(np.fmin, values), _by_column(np.fmax, values), strict=True):
        if any(map(is_code, ends)):
            distinct, counts = map(_outermost, np.unique(cells[~np.isnan(cells)], return_counts=True))
            seen.append({one: int(count) * is_code(one) for one, count in zip(distinct, counts, strict=True)})
        else:
            seen.append({one: 0 for one in ends if not np.isnan(one)})
    return seen


def merged(first: Survey, second: Survey) -> Survey:
    return [
        {value: one.get(value, 0) + other.get(value, 0) for value in _outermost(sorted(one.keys() | other.keys()))}
        for one, other in zip(first, second, strict=True)
    ]


def sentinels_in(seen: Survey) -> set[Code]:
    return {(column, code) for column, one in enumerate(seen) for code in _far_codes(one)}


def blank(values: np.ndarray, codes: Iterable[Code]) -> None:
    for column, code in codes:
        values[values[:, column] == code, column] = np.nan


def report(file: str, columns: Sequence[str], seen: Survey, usual: str | None) -> set[str]:
    """Logs and returns the sentinels. `usual` lists those of earlier files.

    A real reading may equal a positive code once, so that raises an error unless the code is known from elsewhere.
    """
    found = [(name, code, one[code]) for name, one in zip(columns, seen, strict=True) for code in _far_codes(one)]
    for name, code, count in found:
        is_known = sum(other == code for _, other, _ in found) > 1 or _text(code) in (usual or "").split(",")
        if count == 1 and 0 < code < _HUGE and not is_known:
            raise InputError(
                f"{file}, column {name!r}: one row holds {_text(code)}, which may be a spike or a code for a missing "
                f"value. Pass --missing_values=none or --missing_values={_text(code)} to say which."
            )
        message = "%s, column %r: read %s as missing, in %d row(s). --missing_values=none keeps it."
        _LOG.warning(message, file, name, _text(code), count)
    return {_text(code) for _, code, _ in found}


def first_extremes(opening: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Returns the lowest and the highest reading [2, channels] that a stream's first rows show.

    They also cover the usual values of training, since those rows may hold no real reading.
    """
    with np.errstate(over="ignore"):
        plain, spread = opening.astype(np.float32), np.nan_to_num(spread, posinf=0)
    for ends in (np.fmin.reduce(plain), np.fmax.reduce(plain)):
        plain[:, [not np.isnan(one) and is_code(one) for one in ends]] = np.nan
    return np.stack([np.fmin(np.fmin.reduce(plain), centre - spread), np.fmax(np.fmax.reduce(plain), centre + spread)])


def blank_in_turn(values: np.ndarray, extremes: np.ndarray) -> np.ndarray:
    """Replaces a stream's sentinels by NaN in place, and returns the new `extremes`.

    A stream cannot wait for all other values, so each code is compared with the readings before it.
    """
    low, high = extremes = extremes.copy()
    for column in np.flatnonzero(((values < low) | (values > high)).any(0)).tolist():
        cells = values[:, column]
        for row in np.flatnonzero((cells < low[column]) | (cells > high[column])).tolist():
            if _is_far(cells[row], low[column], high[column]) and is_code(np.float32(cells[row])):
                cells[row] = np.nan
            else:
                low[column], high[column] = min(low[column], cells[row]), max(high[column], cells[row])
    return extremes


def _outermost(ordered: Any) -> list:
    """Returns as many entries from each end as there may be codes, and one more."""
    return [*ordered[: _MOST_CODES + 1], *ordered[_MOST_CODES + 1 :][-_MOST_CODES - 1 :]]


def _by_column(function: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Returns `function.reduce(values)`. NumPy is slow on narrow rows, so groups of rows are reduced first."""
    whole = len(values) - len(values) % _GROUP
    if whole and values.flags.c_contiguous:
        values = np.vstack([function.reduce(values[:whole].reshape(-1, _GROUP, values.shape[1])), values[whole:]])
    return function.reduce(values)


def _far_codes(counts: dict[np.float32, int]) -> list[np.float32]:
    """Returns the codes that lie far outside one channel's other values."""
    if not any(counts.values()):
        return []
    distinct = sorted(counts)
    first, stop = 0, len(distinct)
    while first < min(stop - 1, _MOST_CODES) and distinct[first] < 0 and is_code(distinct[first]):
        first += 1
    while (
        stop - 1 > max(first, len(distinct) - 1 - _MOST_CODES)
        and distinct[stop - 1] > 0
        and is_code(distinct[stop - 1])
    ):
        stop -= 1
    low, high = float(distinct[first]), float(distinct[stop - 1])
    far = [code for code in (*distinct[:first], *distinct[stop:]) if _is_far(float(code), low, high)]
    return [code for code in far if not (0 < code < _HUGE and low == high)]  # A switch's second state may be a code.


def _is_far(code: float, low: float, high: float) -> bool:
    """Whether a code lies far outside the range of the other values."""
    return max(low - code, code - high) > (_FAR_BELOW_ZERO if code < 0 <= low else _FAR) * (high - low)


def is_code(value: np.float32) -> bool:
    """Whether a value is one that loggers customarily write for a missing reading."""
    if abs(value) >= _HUGE or float(value) in _INTEGER_LIMITS or float(_text(value)) in _INTEGER_LIMITS:
        return True
    # From eight nines on, float32 rounds to a power of ten.
    return bool(_CODE.fullmatch(_text(value)) or re.fullmatch(r"-?10{8,}", _text(value)))


def _text(value: np.float32) -> str:
    return f"{value:.6g}" if abs(value) >= _HUGE else np.format_float_positional(value, trim="-")

"""Finds the numbers that loggers write in place of a missing value."""

import logging
import re

import numpy as np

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


def blank_sentinels(file: str, table: Table, earlier: np.ndarray | None = None) -> np.ndarray:
    """Replaces the table's sentinels by NaN in place, and returns each channel's lowest and highest value that stays.

    A sentinel is a customary code, such as -9999, that lies far outside all other values. Any other spike stays. The
    result has the shape [2, channels]. If the table is a part of a file, `earlier` is the result for the part before.
    """
    ends = np.stack([_by_column(np.fmin, table.values), _by_column(np.fmax, table.values)])
    earlier = np.full_like(ends, np.nan) if earlier is None else earlier
    for column, (name, low, high) in enumerate(zip(table.columns, *ends, strict=True)):
        if is_code(low) or is_code(high):
            _blank(f"{file}, column {name!r}", values := table.values[:, column], earlier[:, column])
            ends[:, column] = np.fmin.reduce(values), np.fmax.reduce(values)
    return np.stack([np.fmin(ends[0], earlier[0]), np.fmax(ends[1], earlier[1])])


def _by_column(function: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Returns `function.reduce(values)`. NumPy is slow on narrow rows, so groups of rows are reduced first."""
    whole = len(values) - len(values) % _GROUP
    if whole and values.flags.c_contiguous:
        values = np.vstack([function.reduce(values[:whole].reshape(-1, _GROUP, values.shape[1])), values[whole:]])
    return function.reduce(values)


def _blank(where: str, values: np.ndarray, earlier: np.ndarray) -> None:
    """Replaces the sentinels of one channel by NaN in place. `earlier` holds its lowest and highest earlier value."""
    distinct = np.unique(np.append(values[~np.isnan(values)], earlier[~np.isnan(earlier)]))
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
    for code in (*distinct[:first], *distinct[stop:]):
        if not is_far(float(code), low, high):
            continue
        if not (count := int((hits := values == code).sum())):
            continue
        # A real reading may equal a positive code once, and a switch may have such a number as its second state.
        if 0 < code < _HUGE and (count == 1 or low == high):
            _LOG.warning(
                "%s: kept %s as a reading. If it means missing, pass --missing_values=%s.", where, *[_text(code)] * 2
            )
        else:
            values[hits] = np.nan
            _LOG.warning(
                "%s: read %s as missing, in %d row(s). --missing_values=none keeps it.", where, _text(code), count
            )


def is_far(code: float, low: float, high: float) -> bool:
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

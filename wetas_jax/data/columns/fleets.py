"""Finds the column that says which machine each row of a table belongs to."""

import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import listing, words

_LOG = logging.getLogger(__name__)
# The words for things of which a table may hold several, each with its own series.
_THINGS = (
    "series|machine|device|asset|host|unit|station|site|turbine|pump|engine|motor|vehicle|node|server|instance|meter|"
    "inverter|equipment|patient|subject|sensor|plant|line|building|well|serial|maschine|anlage|gerät|source|location"
)
_NAMED = re.compile(rf"({_THINGS})(id|name|no|nr|num|number|code|key)?|id({_THINGS})")
_IDENTIFIER = re.compile(rf"({_THINGS})(id|no|nr|num|number)|id({_THINGS})")
_REPEATS = 0.2  # If this share of the rows repeats an earlier row's time, the table probably holds several series.
_STRAY_REPEATS = 0.05  # One series may repeat this share of its times, as when the clock goes back.
_SAMPLE = 200_000  # The costlier tests look at only this many first rows.


def names_series(name: str) -> bool:
    """Whether a column's name, such as machine or pump_id, suggests that it names series."""
    return bool(_NAMED.fullmatch("".join(words(name))))


def named_keys(columns: Sequence[str], given: str | None) -> list[str]:
    """Returns the columns that may name each row's series, as far as --series_column or their own names say."""
    return [*filter(None, [find_name(given, columns)])] if given else [name for name in columns if names_series(name)]


def is_identifier(name: str) -> bool:
    """Whether a column's name, such as pump_id, shows that its numbers identify machines and are not measurements."""
    return bool(_IDENTIFIER.fullmatch("".join(words(name))))


def find_key(
    file: str,
    coded: Mapping[str, np.ndarray],
    channels: Mapping[str, np.ndarray],
    times: pd.Index | None,
    *,
    fixed: bool,
) -> str | None:
    """Returns the key, which is the column that names each row's series, or None if the table is a single series.

    `coded` holds the columns of text or identifiers, with their values numbered from 0. One of the `channels` may be
    the key too, unless `fixed` says that a model needs them all. If rows share times and the key is unclear, an error
    asks for --series_column.
    """
    varying = {name: codes for name, codes in coded.items() if 0 < codes.max() < len(codes) / 3}
    plain = [
        name for name in varying if is_identifier(name) or (names_series(name) and _side_by_side(varying[name], times))
    ]
    if times is None or times.hasnans or (times.is_monotonic_increasing and times[:_SAMPLE].is_unique):
        return _announced(file, plain[0]) if plain else None
    moments = pd.factorize(times)[0]
    if moments.max() + 1 > (1 - _REPEATS) * len(moments):
        return _announced(file, plain[0]) if plain else None
    for name, values in () if fixed else channels.items():
        if (values[:_SAMPLE] % 1 == 0).all() and 0 < (codes := pd.factorize(values)[0]).max() < len(codes) / 3:
            varying[name] = codes
    keys = [name for name, codes in varying.items() if _separates(codes, moments) and _steadier(codes, channels, name)]
    texts = [name for name in keys if name in coded and len(channels) > 1]
    if found := [name for name in keys if names_series(name) or words(name) == ["id"]] or (
        texts if len(texts) == 1 else []
    ):
        return _announced(file, found[0])
    if suspects := keys or plain:
        long = f", or --tag_column={suspects[0]} if it names channels"
        raise InputError(
            f"{file} has several rows for one time, which differ in {listing(suspects)}. Pass "
            f"--series_column={suspects[0]} if that names machines{long}, and otherwise --series_column=none."
        )
    return None


def _announced(file: str, key: str) -> str:
    _LOG.info("%s: one series for each value of %r (see --series_column)", file, key)
    return key


def _side_by_side(codes: np.ndarray, times: pd.Index | None) -> bool:
    """Whether the series that `codes` would make overlap in time. This is taken to be so if there are no times."""
    if times is None:
        return True
    spans = pd.Series(seconds(times)).groupby(codes).agg(["min", "max"])
    return bool((spans["max"] - spans["min"]).sum() > 1.5 * (spans["max"].max() - spans["min"].min()))


def _separates(codes: np.ndarray, moments: np.ndarray) -> bool:
    """Whether splitting the rows by `codes` leaves hardly any repeated times. `moments` numbers the distinct times."""
    return len(pd.unique(moments * (codes.max() + 1) + codes)) > (1 - _STRAY_REPEATS) * len(codes)


def _steadier(codes: np.ndarray, channels: Mapping[str, np.ndarray], name: str) -> bool:
    """Whether the other channels are at least about as smooth when the rows are grouped by the column `name`.

    They are not if that column only numbers the samples within a second: the file's own order is then smoother.
    """
    order = np.argsort(codes[:_SAMPLE], kind="stable")
    columns = [values[:_SAMPLE] for other, values in channels.items() if other != name]
    steps = [
        [np.nansum(np.abs(np.diff(one)), dtype=np.float64) for one in (column[order], column)] for column in columns
    ]
    ratios = [grouped / plain for grouped, plain in steps if plain]
    return not ratios or bool(np.median(ratios) < 1.25)

"""Reads the durations in a list of incidents."""

import logging
import re

import numpy as np
import pandas as pd

from wetas_jax.data.cells.text import as_text, fault
from wetas_jax.data.labels.columns import ROWS, UNITS, name_words
from wetas_jax.data.labels.listed import Listed

_LOG = logging.getLogger(__name__)
_DAY = 86400


def unit_of(cells: pd.Series) -> float | None:
    """Returns the seconds in the unit that a column's name gives, if it gives one."""
    return next((UNITS[word] for word in sorted(name_words(str(cells.name))) if word in UNITS), None)


def read_lengths(
    listed: Listed, cells: pd.Series, given: str | None, own: float | None, *, counts_rows: bool
) -> np.ndarray:
    """Returns the durations in seconds or rows, with 0 for an empty cell.

    `given` is --duration_unit. `own` is the unit of the starts, if they have one, which applies where no other unit is
    named.
    """
    file, text, unit = listed.file, as_text(cells), UNITS[given] if given else unit_of(cells)
    plain = text.str.fullmatch(r"[-+\d.,]*(?:\d[eE][-+]?\d+)?").to_numpy(bool)
    if counts_rows != bool(name_words(str(cells.name)) & ROWS) and (not counts_rows or unit or not plain.all()):
        raise fault(
            file,
            cells,
            np.ones(1, bool),
            "and the start do not both count rows, or both time. Write both the same way.",
        )
    short = text.str.fullmatch(r"\d+:\d\d").to_numpy(bool)
    if (unclear := ((plain & (not (unit or own))) | (short & (not unit))) & (text != "").to_numpy(bool)).any():
        raise fault(
            file,
            cells,
            unclear,
            "has no unit. Pass --duration_unit=s, min, h or d. For 1:30, pass the unit of the first number.",
        )
    if (empty := (text == "").sum()) > 0:
        _LOG.info("%s: %d incident(s) without a duration are read as moments", file, empty)
    lengths = np.nan_to_num(listed.numbers.read(cells.where(plain), {})[0], nan=-1) * (unit or own or 1)
    for index in np.flatnonzero(~plain):
        lengths[index] = _spelled_length(text.iloc[index], unit if short[index] else 3600)
    if (bad := ~(lengths >= 0) & (text != "").to_numpy(bool)).any():
        raise fault(file, cells, bad, "is not a duration such as 15, 15 min, 1h 30m or 00:15:00.")
    return lengths.clip(0)


def _spelled_length(text: str, first_unit: float | None) -> float:
    """Returns the seconds in a duration such as 1h 30m, 01:30:00 or PT90M, or NaN for other text."""
    if found := re.fullmatch(r"(?:(\d+) ?(?:d|days?),? ?)?(\d+(?::\d\d){1,2}(?:\.\d+)?)", text):
        parts = [float(part) * (first_unit or 0) / 60**place for place, part in enumerate(found[2].split(":"))]
        return _DAY * int(found[1] or 0) + sum(parts)
    text = re.sub(r"^P(\d+D)?T?", r"\1", text).lower()
    terms = re.findall(term := r"(\d+(?:[.,]\d+)?) ?([a-z]+)[ ,]*", text)
    if not re.fullmatch(f"({term})+", text) or not all(word in UNITS or word == "day" for _, word in terms):
        return np.nan
    return sum(float(number.replace(",", ".")) * UNITS.get(word, _DAY) for number, word in terms)

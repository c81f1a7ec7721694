"""Finds the rows of an incident list that say that nothing was wrong."""

import logging
import shlex
from collections.abc import Sequence

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import marks
from wetas_jax.data.cells.text import SWITCHES, fault, listing, refuse, words
from wetas_jax.data.labels import edf_annotations
from wetas_jax.data.labels.lists import Listed
from wetas_jax.data.source import Listing

_LOG = logging.getLogger(__name__)
# In a column with one of these words in its name, the values 0 and "no" also mean that a row is not an incident.
_VERDICTS = set(
    "label verdict class target truth y anomaly anomalous abnormal attack outlier confirmed valid real "
    "fault faulty failure normal healthy false ok trial edf".split()
)
_NO_VERDICTS = {"id", "no", "nr", "number", "code", "count", "score", "value", "description", "note", "comment"}
# In columns with these names, "normal" is a grade of incident and not a verdict.
_GRADES = {"priority", "prio", "severity", "urgency", "impact", "level"}
_DISMISSED = (*marks.NORMAL, "false", "fp", "rejected", "dismissed", "invalid", "not confirmed")


def normal_rows(listed: Listed, taken: Sequence[str], given: Listing) -> tuple[np.ndarray, str | None]:
    """Returns which rows of the list are not incidents, and the column that says so."""
    file, table = listed.file, listed.table
    free = sorted((name for name in table if name not in taken), key=lambda name: not is_verdict(name))
    if given.anomalous is not None:
        for name in free:
            if (marked := marks.among(table[name], given.anomalous, listed.numbers)).any():
                return _announced(listed, name, ~marked)
        raise InputError(f"No column of {file} holds --anomalous={given.anomalous}. Its columns are {listing(table)}.")
    for name in free:
        text = marks.spelled(table[name])
        numbers = listed.numbers.read(table[name], SWITCHES)[0] if is_verdict(name) else np.full(len(text), np.nan)
        refuse(file, table[name], numbers < 0, "may mean normal or anomalous. Pass --anomalous=VALUE[,VALUE].")
        dismissed = text.isin(_DISMISSED if is_verdict(name) else [*marks.NORMAL, "rejected", "dismissed"]).to_numpy(
            bool
        )
        if marks.says_normal(name) and not np.isnan(numbers).all():
            return _announced(listed, name, numbers > 0)
        normal = dismissed | (numbers == 0) | (text.isin(["n", "none"]).to_numpy(bool) & is_verdict(name))
        if name == edf_annotations.TEXT and len(kinds := table[name][~normal].unique()) > 1:
            raise InputError(
                f"{file} has annotations of several kinds: {listing(kinds)}. Pass those that mark anomalies, as in "
                f"--anomalous={shlex.quote(str(kinds[0]))}."
            )
        if normal.any() and not _GRADES & set(words(name)):
            return _announced(listed, name, normal)
        if is_verdict(name) and len(kinds := text[text != ""].unique()) > 1:
            _LOG.warning(
                "%s: every row is read as an incident, whatever its %r (%s). Pass --anomalous=VALUE to keep only some.",
                file,
                name,
                listing(kinds, 5),
            )
    return np.zeros(len(table), bool), None


def is_verdict(name: str) -> bool:
    """Whether a column's name suggests that it says whether each row is an incident."""
    return bool(_VERDICTS & set(words(name))) and not _NO_VERDICTS & set(words(name))


def _announced(listed: Listed, name: str, normal: np.ndarray) -> tuple[np.ndarray, str]:
    """Logs the rows that column `name` calls normal and returns both. Raises InputError if all rows are normal."""
    if normal.all():
        raise fault(
            listed.file,
            listed.table[name],
            normal,
            "says that this row is normal, and so do all others. Pass --anomalous=VALUE if it does not.",
        )
    if normal.any():
        values = listing(listed.table[name][normal].fillna("").unique(), 5)
        _LOG.info(
            "%s: %d row(s) are not incidents, since %r is %s (see --anomalous)", listed.file, normal.sum(), name, values
        )
    return normal, name

"""Finds the columns of a list that give each incident's kind, and a note on it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import as_text, listing, words
from wetas_jax.data.series import Entry, Series

# Where several columns have such a word in their names, the earlier word wins.
_KINDS = "kind cause category class type mode fault failure problem reason alertname ursache kategorie causa".split()
_NOTES = "note notes comment comments remark remarks description summary title text details message".split()
_INERT = r"^'(?=[=+@-])"  # The report puts an apostrophe before a kind that looks like a formula.
_LONGEST = 200  # A kind or a note is cut to this many characters.


def read(
    file: str, table: pd.DataFrame, free: Sequence[str], kind_column: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """Returns a table of `kind` and `note`, which are empty where the list has none, and the columns that gave them.

    `free` are the columns that say nothing else.
    """
    kind = None if kind_column else _named(free, _KINDS)
    if kind_column and kind_column.lower() != "none" and not (kind := find_name(kind_column, list(table))):
        raise InputError(f"--kind_column is {kind_column!r}, but {file} has the columns {listing(list(table))}.")
    note = _named([name for name in free if name != kind], _NOTES)
    texts = {
        part: as_text(table[name]).str.split().str.join(" ").str.replace(_INERT, "", regex=True).str[:_LONGEST]
        if name
        else ""
        for part, name in (("kind", kind), ("note", note))
    }
    found = pd.DataFrame(texts, table.index)
    # People write one kind as "Leak" and as "leak".
    found["kind"] = found["kind"].groupby(found["kind"].str.casefold().to_numpy()).transform("first").to_numpy()
    return found, [name for name in (kind, note) if name]


def entries(series: Series, spans: np.ndarray, said: np.ndarray, *, are_verdicts: bool = False) -> tuple[Entry, ...]:
    """Returns the series' entries, and one for each span of points of which a kind or a note is `said`."""
    told = ((span, texts) for span, texts in zip(spans.tolist(), said.tolist(), strict=True) if any(texts))
    added = (Entry(*series.input_rows(a, b), kind, note, are_verdicts) for (a, b), (kind, note) in told if a < b)
    return (*series.entries * are_verdicts, *added)


def _named(columns: Sequence[str], wanted: Sequence[str]) -> str | None:
    """Returns the column whose name ends with the earliest of these words, such as "Root cause"."""
    return next((name for word in wanted for name in columns if words(name)[-1:] == [word]), None)

"""Decides which series each incident belongs to."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from wetas_jax.data.cells.text import fault, find_name, is_value, listing, tidy_name, words
from wetas_jax.data.columns.fleets import names_series
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.labels.listed import Listed
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_FILES = re.compile(r"(series|file|data ?file|dataset)( ?(name|id|path))?|name (of )?(series|file)")
_OTHERS = re.compile(r"(recording|video|clip|chan|channel|log)( ?(name|id))?")


def find_column(listed: Listed, series: Sequence[Series], dialect: Dialect) -> str | None:
    """Returns the column of the list that names each incident's series, or None."""
    table, aliases = listed.table, _aliases(series)
    spelled = {name: " ".join(words(name)) for name in table}
    files = [name for name in table if _FILES.fullmatch(spelled[name])]
    named = [name for name in table if name == find_name(dialect.series_column or "", list(table))] + files
    named += [name for name in table if names_series(name) or _OTHERS.fullmatch(spelled[name])]
    # A column with any other name counts only if it holds text, since an incident's number may equal a machine's.
    texts = [name for name in table if not any(map(is_value, table[name].dropna()))]
    for name in dict.fromkeys([*named, *texts]):
        found = [len(_meant(cell, aliases)) == 1 for cell in table[name].dropna().unique()]
        if any(found) and (name in named or all(found)):
            return name
    # With one log, a column such as "source" is only a note.
    return next(iter(files if len(series) == 1 else named), None)


def applying(file: str, cells: pd.Series, series: Sequence[Series]) -> np.ndarray:
    """Returns whether each incident applies to each series, as [series, incidents]. An empty cell applies to all."""
    aliases, text = _aliases(series), cells.fillna("").str.strip()
    meant = {cell: _meant(cell, aliases) if cell else list(range(len(series))) for cell in text.unique()}
    applies = np.zeros((len(series), len(cells)), bool)
    for cell, owners in meant.items():
        applies[owners] |= (text == cell).to_numpy(bool)
    unknown = text.map(lambda cell: not meant[cell]).to_numpy(bool)
    unclear = text.map(lambda cell: bool(cell) and len(meant[cell]) > 1).to_numpy(bool)
    # A list may name series that are not in the data. That is accepted only if it also names every series that is, so
    # that no unknown name can be a misspelling.
    covered = applies[:, (text != "").to_numpy(bool)].any(1).all()
    if (bad := unclear | (unknown & ~covered)).any():
        raise fault(
            file, cells, bad, f"does not name one series. The series are {listing(one.name for one in series)}."
        )
    if unknown.any():
        _LOG.warning(
            "%s: left out the incidents of %s, which are not in the data.", file, listing(text[unknown].unique())
        )
    return applies


def named(cell: str, series: Sequence[Series]) -> set[str]:
    """Returns the names of the series that a cell may mean."""
    distinct = list({one.name: one for one in series}.values())
    return {distinct[index].name for index in _meant(cell, _aliases(distinct))}


def _aliases(series: Sequence[Series]) -> dict[str, list[int]]:
    """Returns the indices of the series that each name may mean. A series goes by its whole name or its last part."""
    aliases: dict[str, list[int]] = {}
    for index, one in enumerate(series):
        aliases.setdefault(tidy_name(one.name.rpartition("/")[2]), []).append(index)
    return aliases | {tidy_name(one.name): [index] for index, one in enumerate(series)}


def _meant(cell: str, aliases: dict[str, list[int]]) -> list[int]:
    name = tidy_name(cell).replace("\\", "/")
    plain = File(name, Path(name)).series_name if PurePosixPath(name).name.strip(".") else name
    return (
        aliases.get(name)
        or aliases.get(plain)
        or aliases.get(find_name(plain.rpartition("/")[2], list(aliases)) or "", [])
    )

"""Decides which series each incident belongs to: by a column of the list, or by the name of its file in a folder."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.text import find_name, is_value, listing, refuse, tidy_name, words
from wetas_jax.data.columns.fleets import names_series
from wetas_jax.data.formats import edf
from wetas_jax.data.formats.discovery import File, files_in
from wetas_jax.data.formats.registry import OFFICE_SUFFIXES, TABLE_SUFFIXES
from wetas_jax.data.labels.lists import EmptyListError, Listed, read_list
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect, Listing

_LOG = logging.getLogger(__name__)
_FILES = re.compile(r"(series|file|data ?file|dataset)( ?(name|id|path))?|name (of )?(series|file)")
_OTHERS = re.compile(r"(recording|video|clip|chan|channel|log)( ?(name|id))?")
_LAST_WORD = re.compile(r"[ ._-][^\W\d_]+$")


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
    bad = unclear | (unknown & ~covered)
    refuse(file, cells, bad, f"does not name one series. The series are {listing(one.name for one in series)}.")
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


def read_folder(root: Path, series: Sequence[Series], dialect: Dialect, given: Listing) -> Listed:
    """Joins the lists in a folder or an archive, such as label tracks, into one table with a column `series`.

    Each file must be named like its series, apart from the last word of either name.
    """
    lists, tables, strays = list[Listed](), list[pd.DataFrame](), list[str]()
    with files_in(root) as files:
        texts = [file for file in files if file.suffix in (*TABLE_SUFFIXES, ".lab")]
        office = [file for file in files if file.suffix in OFFICE_SUFFIXES]
        for file in texts or office or [file for file in files if file.suffix in edf.SUFFIXES]:
            if (own := _series_of(file, series)) is None:
                strays.append(file.name)
                continue
            try:
                if file.size > 2:  # Audacity writes an empty file for a track without labels.
                    lists.append(listed := read_list(file, dialect, given, [own]))
                    table = listed.table.drop(index=list(listed.without_ranges)).assign(series=own.name)
                    tables.append(table.rename(index=lambda place, name=file.name: f"{place} of {name}"))
            except EmptyListError:
                continue
    if not tables:
        hint = f" Name each file like its series, such as {series[0].name}.txt." * bool(strays)
        raise InputError(
            f"{root.name} holds no list of incidents for {listing((one.name for one in series), 3)}.{hint}"
        )
    if strays:
        _LOG.warning("%s: left out %s, since no series has such a name.", root.name, listing(strays))
    return lists[0]._replace(file=root.name, table=pd.concat(tables).astype("string"), without_ranges=())


def _series_of(file: File, series: Sequence[Series]) -> Series | None:
    """Returns the series that a list belongs to, or None.

    For example, song1.txt, song1_labels.txt and song1_events.tsv all belong to song1.wav, or to song1_eeg.edf.
    """
    short = _LAST_WORD.sub("", file.series_name)
    for name in (file.series_name, short):
        if len(found := named(name + file.suffix, series)) == 1:
            return next(one for one in series if one.name in found)
    alike = [one for one in series if _LAST_WORD.sub("", one.name.rpartition("/")[2]) == short.rpartition("/")[2]]
    return alike[0] if len(alike) == 1 else None

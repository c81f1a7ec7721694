"""Decides which series each incident belongs to: by a column of the list, or by the name of its file in a folder."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.names import SeriesNames, find_name, folded
from wetas_jax.data.cells.text import fault, is_value, listing, refuse, words
from wetas_jax.data.columns.fleets import names_series
from wetas_jax.data.formats import edf
from wetas_jax.data.formats.discovery import files_in, not_ignored
from wetas_jax.data.formats.frames import given_column
from wetas_jax.data.formats.registry import RECORDING_SUFFIXES, holds_no_data
from wetas_jax.data.labels.lists import EmptyListError, Listed, read_list
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect, Listing

_FILES = re.compile(r"(series|file|data ?file|dataset)( ?(name|id|path))?|name (of )?(series|file)")
_OTHERS = re.compile(r"(recording|video|clip|chan|channel|log|source|location|sensor)( ?(name|id))?")
_LAST_WORD = re.compile(r"[ ._-][^\W\d_]+$")


def find_column(listed: Listed, series: Sequence[Series], dialect: Dialect, given: Listing) -> str | None:
    """Returns the column of the list that names each incident's series, or None."""
    table, names = listed.table, SeriesNames(one.name for one in series)
    if given.owner_column:
        return given_column(listed.file, table, given.owner_column, "--owner_column")
    spelled = {name: " ".join(words(name)) for name in table}
    files = [name for name in table if _FILES.fullmatch(spelled[name])]
    named = [name for name in table if name == find_name(dialect.series_column or "", list(table))] + files
    named += [name for name in table if names_series(name) or _OTHERS.fullmatch(spelled[name])]
    # A column with any other name counts only if it holds text, since an incident's number may equal a machine's.
    texts = [name for name in table if not any(map(is_value, table[name].dropna()))]
    for name in dict.fromkeys([*named, *texts]):
        if any(map(names.meant, table[name].dropna().unique())):
            return name
    # With one log, a column such as "source" is only a note, and so is one that names a single machine.
    machines = [name for name in named if not _OTHERS.fullmatch(spelled[name]) and table[name].nunique() > 1]
    return next(iter(files + machines if len(series) == 1 else named), None)


def applying(listed: Listed, cells: pd.Series, series: Sequence[Series], dialect: Dialect) -> list[np.ndarray]:
    """Returns the places in the list of each series' incidents. An empty cell applies to every series."""
    names, text = SeriesNames(one.name for one in series), cells.fillna("").str.strip()
    places = text.reset_index(drop=True).groupby(text.to_numpy()).indices
    meant = {cell: names.meant(cell) for cell in map(str, places) if cell}
    spellings = collections.defaultdict(list)
    for cell, found in meant.items():
        spellings[found[0] if found else None].append(cell)
    # Two names with different folders cannot both mean one series.
    folders = {name: {folded(cell.rpartition("/")[0]) for cell in own} - {""} for name, own in spellings.items()}
    unclear = [cell for cell, found in meant.items() if len(found) > 1 or (found and len(folders[found[0]]) > 1)]
    known = f"The series are {listing(one.name for one in series)}."
    refuse(listed.file, cells, text.isin(unclear), f"does not name one series. {known}")
    # A catalogue has one entry for each file of a collection. If every series has its own, the rest are other files.
    unknown = spellings.pop(None, [])
    is_catalogue = listed.is_by_series and len(spellings) == len(series) and all("/" in cell for cell in unknown)
    if unknown and not is_catalogue:
        problem = f"does not name one series. {known} Correct it, or pass --owner_column=none if it is only a note."
        dialect.leave_out(
            f"{fault(listed.file, cells, text.isin(unknown), problem)}", f"the incidents of {listing(unknown)}"
        )
    own = ([places[cell] for cell in (*spellings.get(one.name, ()), "") if cell in places] for one in series)
    return [np.sort(np.concatenate([np.empty(0, int), *parts])) for parts in own]


def named_in(path: Path, series: Sequence[Series], dialect: Dialect, given: Listing) -> set[str]:
    """Returns the names of the series, and of their parts, that some cell of the list in `path` means."""
    wholes = SeriesNames(one.name for one in series)
    parts = SeriesNames(name for one in series for name in one.parts or ())
    cells = set(read_list(path, dialect, given, series).table.to_numpy(object, na_value="").ravel())
    return {name for cell in cells for name in wholes.meant(cell) or parts.meant(cell)}


def read_folder(root: Path, series: Sequence[Series], dialect: Dialect, given: Listing) -> Listed:
    """Joins the lists in a folder or an archive, such as label tracks, into one table with a column `series`.

    Each file must be named like its series, apart from the last word of either name. For example, song1.txt,
    song1_labels.txt and song1_events.tsv all belong to song1.wav, or to song1_eeg.edf.
    """
    lists, tables, strays = list[Listed](), list[pd.DataFrame](), list[str]()
    by_name, stems = {one.name: one for one in series}, collections.defaultdict(list)
    for name in by_name:
        stems[_LAST_WORD.sub("", name.rpartition("/")[2])].append(name)
    names = SeriesNames(by_name)
    with files_in(root) as files:
        files = [file for file in not_ignored(files, dialect) if not holds_no_data(file)]
        texts = [file for file in files if file.suffix not in RECORDING_SUFFIXES]
        for file in texts or [file for file in files if file.suffix in edf.SUFFIXES]:
            short = _LAST_WORD.sub("", file.series_name)
            if len(own := names.meant(file.series_name) or names.meant(short) or stems[short.rpartition("/")[2]]) != 1:
                strays.append(file.name)
                continue
            try:
                if file.size > 2:  # Audacity writes an empty file for a track without labels.
                    lists.append(listed := read_list(file, dialect, given, [by_name[own[0]]]))
                    table = listed.table.drop(index=list(listed.without_ranges)).assign(series=own[0])
                    tables.append(table.rename(index=lambda place, name=file.name: f"{place} of {name}"))
            except EmptyListError:
                continue
    hint = f" Name each file like its series, such as {series[0].name}.txt." * bool(strays)
    if not tables:
        raise InputError(f"{root.name} holds no list of incidents for {listing(by_name, 3)}.{hint}")
    if strays:
        dialect.leave_out(
            f"{root.name} holds {listing(strays)}, and no one series has such a name.{hint}", "those files"
        )
    table = pd.concat(tables).astype("string")
    return lists[0]._replace(file=root.name, table=table, without_ranges=(), is_by_series=False)

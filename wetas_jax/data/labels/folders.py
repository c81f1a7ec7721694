"""Reads a folder or an archive with one list of incidents for each series, such as label tracks or BIDS events."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.text import listing
from wetas_jax.data.formats import edf
from wetas_jax.data.formats.discovery import File, files_in
from wetas_jax.data.formats.registry import OFFICE_SUFFIXES, TABLE_SUFFIXES
from wetas_jax.data.labels import owners
from wetas_jax.data.labels.listed import EmptyListError, Listed
from wetas_jax.data.labels.lists import read_list
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect, Listing

_LOG = logging.getLogger(__name__)
_LAST_WORD = re.compile(r"[ ._-][^\W\d_]+$")


def read_folder(root: Path, series: Sequence[Series], dialect: Dialect, given: Listing) -> Listed:
    """Joins the lists into one table with a column `series`.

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
        named = f" Name each file like its series, such as {series[0].name}.txt." * bool(strays)
        raise InputError(
            f"{root.name} holds no list of incidents for {listing((one.name for one in series), 3)}.{named}"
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
        if len(found := owners.named(name + file.suffix, series)) == 1:
            return next(one for one in series if one.name in found)
    alike = [one for one in series if _LAST_WORD.sub("", one.name.rpartition("/")[2]) == short.rpartition("/")[2]]
    return alike[0] if len(alike) == 1 else None

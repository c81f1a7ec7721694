"""Gives the tables of several files the same columns."""

import logging
from collections.abc import Sequence

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.text import find_name, listing
from wetas_jax.data.columns.table import Table, empty_columns
from wetas_jax.data.formats.discovery import File

_LOG = logging.getLogger(__name__)


def with_shared_columns(files: Sequence[File], tables: list[Table]) -> list[Table]:
    """Gives every table the columns of the first one, in the same order. Empty columns are left out."""
    empty = [empty_columns(table) for table in tables]
    if named := [name for name in empty[0] if not name.startswith("Unnamed: ")]:
        _LOG.info("%s: left out empty column(s) %s", files[0].name, listing(named))
    filled = [
        [name for name in table.columns if name not in unused] for table, unused in zip(tables, empty, strict=True)
    ]
    if not (shared := filled[0]):
        raise InputError(f"{files[0].name} has no values in its channels.")
    for file, table, own in zip(files, tables, filled, strict=True):
        found = [name if name in own else find_name(name, own) for name in shared]
        if None in found or set(found) != set(own):
            differing = [name for name, match in zip(shared, found, strict=True) if not match] + [
                n for n in own if n not in found
            ]
            raise InputError(
                f"{file.name} and {files[0].name} do not both have values in {listing(differing)}. "
                "Leave these out with --ignore_columns, or move files that are not data out of the folder."
            )
        if found != table.columns:
            table.values = np.ascontiguousarray(table.values[:, [table.columns.index(name or "") for name in found]])
        table.exact = {name: table.exact[its] for name, its in zip(shared, found, strict=True) if its in table.exact}
        table.columns = shared
    return tables

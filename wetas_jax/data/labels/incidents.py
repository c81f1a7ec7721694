"""Reads a list of incidents, and places each in its series."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.text import as_text, fault, listing, refuse
from wetas_jax.data.cells.times import joined
from wetas_jax.data.formats.discovery import holds_files
from wetas_jax.data.labels import axes, columns, lists, owners, placing, states, verdicts
from wetas_jax.data.series import Series, covered, runs
from wetas_jax.data.source import Dialect, Listing

_LOG = logging.getLogger(__name__)
_PLAIN = Listing()


def attach(
    source: Path | pd.DataFrame, series: Sequence[Series], dialect: Dialect, given: Listing = _PLAIN
) -> list[Series]:
    """Returns the series with their incidents."""
    if isinstance(source, Path) and holds_files(source):
        listed = owners.read_folder(source, series, dialect, given)
    else:
        listed = lists.read_list(source, dialect, given, series)
    owner = owners.find_column(listed, series, dialect)
    roles = columns.find_roles(listed, owner, series[0].times is not None, given)
    listed, roles, given = states.paired(listed, roles, owner, dialect, given)
    columns.require_settled_ends(listed, roles, owner, given)
    file, table = listed.file, listed.table
    normal, verdict = verdicts.normal_rows(listed, [*roles.used, owner or ""], given)
    if ignored := [name for name in table if name not in (*roles.used, owner, verdict)]:
        _LOG.info("%s: left out column(s) %s", file, listing(ignored))
    applies = owners.applying(file, table[owner], series) if owner else np.ones((len(series), len(table)), bool)
    if not owner and len(series) > 1 and not any(map(axes.is_dated, series)):
        _LOG.warning("%s names no series, so each incident applies to all %d of them.", file, len(series))
    # A series may be listed only to say that it had no incident.
    wanted = ~normal & applies.any(0) & ~table.index.isin(listed.without_ranges)
    if not wanted.any():
        raise InputError(f"{file} lists no incidents in {listing(one.name for one in series)}.")
    table, applies = table[wanted], applies[:, wanted]
    start = joined(table, roles.start)
    refuse(file, start, as_text(table[roles.start[-1]]) == "", "is empty; every incident needs a start.")
    spans = placing.place(listed._replace(table=table), roles, series, dialect, given)
    kept = [inside & (span[:, 0] < span[:, 1]) for span, inside in zip(spans, applies, strict=True)]
    if (outside := ~np.any(kept, axis=0)).any():
        first = series[0]
        extent = f"{len(first)} rows" + ("" if first.times is None else f", {first.times[0]} to {first.times[-1]}")
        error = fault(file, start, outside, f"lies outside the data ({first.name}: {extent}).")
        if outside.all():
            raise InputError(
                f"{error} So does every other incident. Check --date_order and --timezone for dates. Numbers count "
                "rows, unless their columns have a unit, as start_s and end_s do."
            )
        _LOG.warning("%s %d such incident(s) left out.", error, outside.sum())
    _LOG.info("%s: %d of %d incident(s) matched, by %s", file, (~outside).sum(), len(outside), listing(roles.used))
    return [dataclasses.replace(one, incidents=span[keep]) for one, span, keep in zip(series, spans, kept, strict=True)]


def with_label_kind(series: Series, kind: str | None) -> Series:
    """Applies --label_kind: "coarse" turns point labels into incidents, and "exact" does the reverse."""
    if kind == "coarse" and series.incidents is None and series.point_labels is not None:
        return dataclasses.replace(series, point_labels=None, incidents=runs(series.point_labels))
    if kind == "exact" and series.incidents is not None:
        return dataclasses.replace(series, point_labels=covered(series.incidents, len(series)), incidents=None)
    return series

"""Lays the results of queries out as a table, with one row for each step of each series."""

import dataclasses
import logging
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.text import listing
from wetas_jax.data.prometheus.naming import SERIES, TIME, Naming
from wetas_jax.data.prometheus.queries import Piece, Result
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_MOST_REMARKS = 20  # At most this many channels get a log line about being left out or filled twice.
_EVERY = slice(None)
_OVERLAP = (
    "Several results fill %r of one series at once. The one whose labels are most like those in training is used. If "
    "that lasts, narrow the query, or pass the label that tells them apart as --series_column."
)


class _Place(NamedTuple):
    """The cells of the table that one result fills."""

    result: Result
    owners: slice  # The position of its series, or `_EVERY` if it belongs to all series.
    column: int
    is_first: bool  # Whether no result before it can have filled its cells.


class _Plan(NamedTuple):
    """Where each of a set of results goes in the table."""

    results: set[Result]
    series: list[str]
    places: list[_Place]  # Of two results for the same cell, the one that wins comes first.


def table_dialect(given: Dialect) -> Dialect:
    """Returns the settings for reading a table of Prometheus' results.

    Its layout is known, so detection is turned off, and no metric's name is mistaken for a tag or a quality flag.
    """
    return dataclasses.replace(
        given, time_column=TIME, series_column=SERIES, tag_column="none", quality_column="none", sensor_grid="none"
    )


class Tabulator:
    """Turns pieces of answers into rows of a table, according to a `Naming`.

    `is_learned` says that the naming was derived from these same results. Their overlaps were checked then, and cause
    no warning here.
    """

    def __init__(self, naming: Naming, *, is_learned: bool = False) -> None:
        self.naming, self._is_learned = naming, is_learned
        self._columns = {name: column for column, name in enumerate(naming.channels)}
        self._remarked, self._plan = set[str](), _Plan(set(), [], [])

    def place(self, result: Result) -> tuple[str | None, str] | None:
        """Returns the series and the channel of a result, or None if it fills no channel."""
        channel = self.naming.channel(result, self._columns)
        return None if channel is None else (self.naming.series(result, channel), channel)

    def rows(self, piece: Piece) -> pd.DataFrame:
        """Returns a piece's rows in time order. A series has a row wherever one of its own results has a sample."""
        # The plan is reused, since a poll usually has the same results as the one before.
        if piece.results.keys() != self._plan.results:
            self._plan = self._planned(piece.results)
        names, shape = self._plan.series, (piece.span.size, len(self._plan.series))
        limits.check_size("The answer", shape[0] * shape[1], len(self._columns))
        values, has_row = np.full((*shape, len(self._columns)), np.nan), np.zeros(shape, bool)
        for result, owners, column, is_first in self._plan.places:
            steps, new = piece.results[result]
            if not is_first:
                old = values[steps, owners, column]
                if not (self._is_learned or np.isnan(old + new[:, None]).all()):
                    self._remark(self.naming.channels[column], logging.WARNING, _OVERLAP)
            values[steps, owners, column] = new[:, None] if is_first else np.where(np.isnan(old), new[:, None], old)
            if owners is not _EVERY:
                has_row[steps, owners] = True
        steps, owner = np.nonzero(has_row)
        times = (piece.span.first + steps * piece.span.step).astype("datetime64[ms]")
        keys = {TIME: pd.DatetimeIndex(times, tz="UTC"), SERIES: pd.array(np.array(names, object)[owner], "string")}
        return pd.concat([pd.DataFrame(keys), pd.DataFrame(values[has_row], columns=list(self._columns))], axis=1)

    def require(self, results: Collection[Result], needed: Collection[str]) -> None:
        """Raises an error unless these results include a series, and the metric of each `needed` channel.

        A metric may lack some of its channels, since a label's rare values come and go.
        """
        places = list(filter(None, map(self.place, results)))
        metrics = {channel.partition("{")[0] for _, channel in places}
        if missing := [name for name in needed if name.partition("{")[0] not in metrics]:
            raise InputError(
                f"The model needs the channel(s) {listing(missing)}, and Prometheus returned "
                f"{listing(sorted(set(map(self.naming.name, results))))}. Pass a --query for each channel, and name "
                f"it if need be, as in --query='{missing[0].partition('{')[0]}=EXPR'."
            )
        if all(series is None for series, _ in places):
            raise InputError(
                f"No result has the label {listing(self.naming.series_labels or ())}, which names the series. Keep it "
                "in the query, or pass --series_column with another label or with 'none'."
            )

    def _planned(self, results: Collection[Result]) -> _Plan:
        found = {result: place for result in results if (place := self.place(result))}
        for result in sorted(set(results) - found.keys()):
            self._remark(self.naming.name(result), logging.INFO, "left out %r, which is not a channel of the model")
        names = sorted({series for series, _ in found.values() if series is not None})
        owners = {None: _EVERY} | {name: slice(owner, owner + 1) for owner, name in enumerate(names)}
        places, filled = [], set[tuple[str | None, str]]()
        for result in sorted(found, key=lambda one: (-self.naming.likeness(one), one)):
            series, channel = found[result]
            is_first = series is not None and not {(series, channel), (None, channel)} & filled
            places.append(_Place(result, owners[series], self._columns[channel], is_first))
            filled.add((series, channel))
        return _Plan(set(results), names, places)

    def _remark(self, channel: str, level: int, message: str) -> None:
        if channel not in self._remarked and len(self._remarked) < _MOST_REMARKS:
            self._remarked.add(channel)
            _LOG.log(level, message, channel)

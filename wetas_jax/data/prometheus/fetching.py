"""Fetches a range of time into a temporary Parquet file, which is then read like any other.

The answers stay on disk until the last has arrived, since the table's columns depend on all of them.
"""

import contextlib
import logging
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import listing
from wetas_jax.data.prometheus.naming import SERIES, UNNAMED, Naming
from wetas_jax.data.prometheus.queries import Piece, Queries, Result
from wetas_jax.data.prometheus.rows import Tabulator
from wetas_jax.data.prometheus.spans import Span, span_of
from wetas_jax.data.reading import Queried
from wetas_jax.data.source import Source

_LOG = logging.getLogger(__name__)


class Answers:
    """The answers for a span of time, stored in the file `spool`. Iterating yields their pieces in time order."""

    def __init__(self, pieces: Iterator[Piece], span: Span, spool: IO[bytes]) -> None:
        self._spool, self._count, presence = spool, 0, dict[Result, int]()
        for piece in pieces:
            try:
                pickle.dump(piece, spool)
            except OSError as error:
                raise InputError(
                    f"Cannot keep Prometheus' answers in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a "
                    "folder with more room."
                ) from error
            self._count += 1
            for result, (steps, values) in piece.results.items():
                bits = np.zeros(piece.span.size, bool)
                bits[steps] = ~np.isnan(values)
                own = int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")
                presence[result] = presence.get(result, 0) | own << (piece.span.first - span.first) // span.step
        # For each result, a number whose nth bit says whether the result has a value at the nth step.
        self.presence = {result: steps for result, steps in presence.items() if steps}
        self.empty = presence.keys() - self.presence.keys()  # The results that are NaN or infinite throughout.

    def __iter__(self) -> Iterator[Piece]:
        self._spool.seek(0)
        return (pickle.load(self._spool) for _ in range(self._count))


@contextlib.contextmanager
def answers_to(queries: Queries, span: Span) -> Iterator[Answers]:
    with tempfile.TemporaryFile(prefix="wetas-") as spool:
        yield Answers(queries.pieces(span), span, spool)


@contextlib.contextmanager
def for_training(source: Source) -> Iterator[tuple[Path, Queried]]:
    """Yields the fetched file, and the settings that a model must store to ask for new data in the same way."""
    remote, queries = source.remote, Queries(source.remote)
    with contextlib.ExitStack() as stack:
        with contextlib.closing(queries.server) as server:
            span = Span(*remote.span) if remote.span else span_of(remote, server.now(), source.dialect.timezone)
            answers, path = stack.enter_context(_answered(queries, span))
        naming = Naming.learned(answers.presence, source.dialect.series_column)
        if empty := sorted({one.metric for one in answers.empty} - set(naming.channel_labels)):
            _LOG.info("Left out %s, whose values are all NaN or infinite.", listing(empty))
        tabulator = Tabulator(naming, is_learned=True)
        absent = _absent(tabulator, answers.presence)
        optional = [find_name(one, naming.channels) for one in (*source.ignore_columns, source.label_column or "")]
        for series, channels in absent.items():
            if lacking := [name for name in channels if name not in optional]:
                raise InputError(
                    f"The series {series!r} has no value in {listing(lacking)}, which other series have. Leave the "
                    "series out of the query, sum over the label that differs, or pass --ignore_columns. With "
                    "--series_column=none, all results are channels of one series."
                )
        each = f"one for each {listing(naming.series_labels)}" if naming.series_labels else "as no label names a series"
        _LOG.info("%d channel(s) of %d series, %s (see --series_column)", len(naming.channels), len(absent), each)
        _write(path, map(tabulator.rows, answers), absent)
        yield path, Queried(list(remote.query), span.step, **naming.stored())


@contextlib.contextmanager
def for_model(queries: Queries, span: Span, naming: Naming, usual: Mapping[str, float]) -> Iterator[Path]:
    """Yields a file with the data that a trained model needs for a span of time.

    `usual` maps each channel that the model needs to the value that fills it in a series that has none.
    """
    with _answered(queries, span) as (answers, path):
        tabulator = Tabulator(naming)
        tabulator.require(answers.presence, usual)
        absent = _absent(tabulator, answers.presence)
        filling = {series: {name: usual[name] for name in names if name in usual} for series, names in absent.items()}
        lacking, metrics = [series for series in filling if filling[series]], _metrics(usual)
        for series in lacking:  # A label's rare values come and go, but a whole metric does not.
            if whole := metrics - _metrics(usual.keys() - filling[series].keys()):
                queries.go_without(f"{series!r} had no value in {listing(sorted(whole))}, and would get the usual one.")

        def _rows(piece: Piece) -> pd.DataFrame:
            rows = tabulator.rows(piece)
            for series in lacking:
                rows.loc[rows[SERIES] == series, list(filling[series])] = list(filling[series].values())
            return rows

        _write(path, map(_rows, answers), absent)
        yield path


@contextlib.contextmanager
def _answered(queries: Queries, span: Span) -> Iterator[tuple[Answers, Path]]:
    """Yields the answers for a span and a path for their file. It raises an error if they hold no value."""
    _LOG.info("reading %s %s", queries.server.url, span)
    with tempfile.TemporaryDirectory(prefix="wetas-") as folder, answers_to(queries, span) as answers:
        if not answers.presence:
            raise InputError(
                f"Prometheus returned {'only NaN and infinities' if answers.empty else 'nothing'} {span}. Try the "
                "query on Prometheus' own web page, and check --start and --end."
            )
        answered = {result.query for result in (*answers.presence, *answers.empty)}
        if idle := [text for query, text in enumerate(queries.expressions) if query not in answered]:
            queries.go_without(f"Prometheus returned nothing for {listing(idle)}.")
        yield answers, Path(folder, f"{UNNAMED}.parquet")


def _metrics(channels: Iterable[str]) -> set[str]:
    return {name.partition("{")[0] for name in channels}


def _absent(tabulator: Tabulator, results: Iterable[Result]) -> dict[str, list[str]]:
    """Returns for each series the channels in which it has no value at all."""
    places = set(filter(None, map(tabulator.place, results)))
    return {
        series: [name for name in tabulator.naming.channels if not {(series, name), (None, name)} & places]
        for series in sorted({series for series, _ in places if series is not None})
    }


def _write(path: Path, pieces: Iterable[pd.DataFrame], series: Iterable[str]) -> None:
    """Writes the rows of these `series` to a Parquet file. Any other series has no value in any channel."""
    kept = list(series)
    with contextlib.ExitStack() as stack:
        writer = None
        for rows in pieces:
            if len(table := pa.Table.from_pandas(rows[rows[SERIES].isin(kept)], preserve_index=False)):
                writer = writer or stack.enter_context(pq.ParquetWriter(path, table.schema))
                writer.write_table(table)

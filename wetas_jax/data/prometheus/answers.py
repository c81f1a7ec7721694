"""Keeps Prometheus' answers on disk until the last has arrived, since the table's columns depend on all of them."""

import contextlib
import pickle
import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.prometheus.queries import Piece, Queries, Result
from wetas_jax.data.prometheus.spans import Span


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

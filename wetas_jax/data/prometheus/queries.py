"""Runs range queries piece by piece, so that no answer is too large for the server or for memory."""

import logging
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.prometheus.server import PARTIAL_REMEDY, SlowError, TooLargeError
from wetas_jax.data.prometheus.spans import Span, length
from wetas_jax.data.source import Remote

_LOG = logging.getLogger(__name__)
_MOST_STEPS = 11_000  # Prometheus' limit for one query.
_FIRST_STEPS = 500  # The first piece is short, since the number of results is not known yet.
_FEWEST_SLOW_STEPS = 100  # If even this few steps take too long, the range is not the cause.
_SAMPLES = 1_000_000  # A piece should hold about this many samples.
_SHRINKING = 4  # After the server refuses a piece, the next attempt is this many times shorter.
_RECOVERY = 1.05  # After each answer, the limit on a piece's length grows by this factor.
# This matches NAME=EXPR. PromQL itself has a single equals sign only within braces, quotes or comments, and after one
# of "!<>".
_NAMED = re.compile(r"""([^={}"'`!<>#]+)=(?![=~])(.*)""", re.DOTALL)


class Result(NamedTuple):
    """What Prometheus calls a time series. Here it fills one channel of one series, for all or part of the time."""

    query: int  # The position of its query in the list of queries.
    metric: str  # The name that the user gave its query, or else the name of its metric.
    labels: tuple[tuple[str, str], ...]


class Samples(NamedTuple):
    """The samples of one result within a piece."""

    steps: np.ndarray  # The position of each sample in the piece's span.
    values: np.ndarray  # Infinite values are stored as NaN.


class Piece(NamedTuple):
    """The results of all queries for a part of the span."""

    span: Span
    results: dict[Result, Samples]


class Queries:
    """The user's queries and their server. The length of each request adapts to what the server can answer."""

    def __init__(self, remote: Remote) -> None:
        from wetas_jax.data.prometheus.client import Server  # It loads requests, which no run on files needs.

        if not remote.query:
            raise InputError("Pass --query with --prometheus, such as --query=node_load1.")
        timeout, self._accepts_partial = length("timeout", remote.timeout) / 1000, remote.accept_partial
        self.server = Server(remote.prometheus or "", timeout, accepts_partial=remote.accept_partial)
        self._names, self.expressions = zip(*map(_split, dict.fromkeys(remote.query)), strict=True)
        self._steps, self._most_steps = _FIRST_STEPS, _MOST_STEPS

    def go_without(self, problem: str) -> None:
        """Raises an error for something that the answers lack, unless --accept_partial is given."""
        if not self._accepts_partial:
            raise InputError(f"{problem} Correct --query. {PARTIAL_REMEDY}")
        _LOG.info("%s", problem)

    def pieces(self, span: Span) -> Iterator[Piece]:
        while span.size:
            yield (piece := self.first_piece(span))
            span = span.after(piece.span.last)

    def first_piece(self, span: Span) -> Piece:
        """Reads as much from the start of the span as fits one answer."""
        while True:
            head = span.head(self._steps)
            try:
                results = dict(pair for query in range(len(self._names)) for pair in self._ask(query, head))
            except (TooLargeError, SlowError) as error:
                if head.size <= (_FEWEST_SLOW_STEPS if isinstance(error, SlowError) else 1):
                    raise
                self._steps = self._most_steps = max(head.size // _SHRINKING, 1)
            else:
                self._most_steps = min(math.ceil(_RECOVERY * self._most_steps), _MOST_STEPS)
                self._steps = max(min(_SAMPLES // max(len(results), 1), self._most_steps), 1)
                return Piece(head, results)

    def _ask(self, query: int, span: Span) -> Iterator[tuple[Result, Samples]]:
        name, expression = self._names[query], self.expressions[query]
        for answer in self.server.matrix(expression, *span):
            if isinstance(answer, dict) and answer.get("histograms"):
                raise InputError(
                    f"{expression!r} returns native histograms, and a channel holds plain numbers. Wrap it in "
                    "histogram_quantile, histogram_count or histogram_sum."
                )
            try:
                labels = {str(label): str(value) for label, value in answer["metric"].items()}
                samples = _samples(answer["values"], span)
            except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
                raise self.server.stranger("a result has no labels, or no pairs of a time and a number") from None
            if not (metric := name or labels.pop("__name__", "")) and len(self._names) > 1:
                raise InputError(
                    f"The results of {expression!r} have no metric name, which their channel needs beside other "
                    "queries. Put a name before the expression, as in --query='cpu=EXPR'."
                )
            if len(samples.steps):
                yield Result(query, metric or "value", tuple(sorted(labels.items()))), samples


def _split(text: str) -> tuple[str, str]:
    """Returns the name that a query was given, which may be empty, and its expression."""
    name, expression = named.groups() if (named := _NAMED.fullmatch(text)) else ("", text)
    if not expression.strip():
        raise InputError(f"--query={text} has no expression. Give one such as --query=node_load1.")
    return name.strip(), expression.strip()


def _samples(pairs: Any, span: Span) -> Samples:
    times, values = np.array(pairs, np.float64).reshape(len(pairs), 2).T
    steps = np.round((1000 * times - span.first) / span.step)
    inside = (steps >= 0) & (steps < span.size)
    return Samples(steps[inside].astype(np.int32), np.where(np.isfinite(values), values, np.nan)[inside])

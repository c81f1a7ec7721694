"""Completes the Prometheus flags from what is stored: the times that a run began with, and a model's queries."""

import contextlib
import dataclasses
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.data.prometheus import fetching, spans
from wetas_jax.data.prometheus.naming import UNNAMED, Naming, given_labels
from wetas_jax.data.prometheus.queries import Queries
from wetas_jax.data.prometheus.server import address
from wetas_jax.data.source import Dialect, Remote, Source
from wetas_jax.runs import workdir
from wetas_jax.training import hosts
from wetas_jax.training.model import Model
from wetas_jax.training.settings import Config

_LOG = logging.getLogger(__name__)
# A new series needs two and a half windows to warm up, and the running baselines need a few more to settle.
_HISTORY_WINDOWS = 8
_PREDICTED_PAST = 86_400_000  # Without --start, `predict` reads at least one day, here in milliseconds.


class Request(NamedTuple):
    """How to ask Prometheus for the data of one model. Lengths of time are in milliseconds."""

    queries: Queries
    naming: Naming
    usual: dict[str, float]  # The channels that the model needs, each with its usual value.
    step: int
    history: int  # How much of the past the model needs before it judges the present well.


def request_for(model: Model, remote: Remote, dialect: Dialect) -> Request:
    stored, interval = model.reading.prometheus, round(1000 * (model.reading.interval or 0))
    step = spans.length("step", remote.step) if remote.step else stored.step if stored else interval
    if not step:
        raise InputError("This model stores no interval between rows. Pass that of its training data as --step.")
    naming = Naming.of_model(model.columns, stored)
    if dialect.series_column:
        naming = dataclasses.replace(naming, series_labels=given_labels(dialect.series_column))
    scales = zip(model.columns, *model.scaler.pooled, strict=True)
    return Request(
        queries=Queries(dataclasses.replace(remote, query=remote.query or (stored.query if stored else ()))),
        naming=naming,
        usual={
            name: float(centre) + model.reading.offsets.get(name, 0)
            for name, centre, spread in scales
            if spread != float("inf")
        },
        step=step,
        history=_HISTORY_WINDOWS * model.window * max(step, interval),
    )


@contextlib.contextmanager
def fetched(model: Model, remote: Remote, dialect: Dialect) -> Iterator[Path]:
    """Yields a temporary file of the model's channels, which is to be read with `table_dialect`."""
    request = request_for(model, remote, dialect)
    with contextlib.closing(request.queries.server) as server:
        past = max(request.history, _PREDICTED_PAST)
        span = spans.span_of(remote, server.now(), dialect.timezone, step=request.step, past=past)
        with fetching.for_model(request.queries, span, request.naming, request.usual) as path:
            yield path


def pinned(source: Source, config: Config, folder: Path | None) -> Source:
    """Fixes the times that training reads. A run that is resumed keeps its own, although "now" has moved since.

    Every process must call this together, so that all of them read the same times.
    """
    if not source.remote.prometheus:
        return source
    if agreed := hosts.from_any({json.dumps(one) for one in _stored_spans(source.remote, config, folder)[:1]}):
        _LOG.info("This run reads the same times as when it began. For newer data, use another --workdir.")
    else:
        with contextlib.closing(Queries(source.remote).server) as server:
            agreed = hosts.from_any({json.dumps(spans.span_of(source.remote, server.now(), source.dialect.timezone))})
    return dataclasses.replace(source, remote=dataclasses.replace(source.remote, span=tuple(json.loads(min(agreed)))))


def settings_of(remote: Remote) -> dict[str, Any]:
    """Returns the entries of config.json on Prometheus. A run on files has none, so they leave its identity alone."""
    if not remote.prometheus:
        return {}
    return {"prometheus": address(remote.prometheus).url, **_asked(remote), "span": remote.span}


def _asked(remote: Remote) -> dict[str, Any]:
    return {"query": list(remote.query), "start": remote.start, "end": remote.end, "step": remote.step}


def _stored_spans(remote: Remote, config: Config, folder: Path | None) -> list[list[int]]:
    """Returns the times that earlier runs of this command began with, the latest first.

    Without a `folder` it searches the unfinished runs in ./runs, since a run's name depends on its data.
    """
    wanted, folders = _asked(remote), [folder] if folder else []
    if not folder:
        wanted |= {"prometheus": settings_of(remote)["prometheus"]} | json.loads(json.dumps(dataclasses.asdict(config)))
        candidates = sorted(Path("runs").glob(f"{UNNAMED}-*"))
        folders = [one for one in candidates if not (one / run_files.METRICS).exists()]
    configs = [workdir.read_config(one) for one in folders if (one / run_files.CONFIG).exists()]
    configs = [stored | stored.get("requested", {}) for stored in configs]
    alike = [stored for stored in configs if all(stored.get(name) == value for name, value in wanted.items())]
    return sorted((stored["span"] for stored in alike if stored.get("span")), reverse=True)

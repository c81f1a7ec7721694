"""Applies a saved model to new files, and writes the segments, the scores and a report."""

import collections
import contextlib
import hashlib
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from wetas_jax import methods
from wetas_jax.base.errors import InputError
from wetas_jax.base.logs import Once
from wetas_jax.base.output import replacing, write_text
from wetas_jax.data.formats.discovery import files_in, spooled
from wetas_jax.data.own import naming_the_remedy
from wetas_jax.data.source import Dialect
from wetas_jax.predicting import long_files, sharing
from wetas_jax.predicting.findings import Findings, Spool
from wetas_jax.report.page import render
from wetas_jax.runs import attribution, segment_table
from wetas_jax.runs.familiarity import checked
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.prediction_input import Files, inputs_for, training_series
from wetas_jax.runs.streaming import obstacle
from wetas_jax.training import hosts
from wetas_jax.training.model import Model

_LOG = logging.getLogger(__name__)


class Targets(NamedTuple):
    segments: Path | None  # None means stdout.
    scores: Path | None
    report: Path | None
    format: str = "csv"  # The format in which the segments are written.


class Result(NamedTuple):
    segments: int = 0
    is_doubtful: bool = False


def predict_path(
    workdir: Path,
    source: Path | None,
    dialect: Dialect,
    targets: Targets,
    resnet_weights: str | None,
    dtw_backend: str,
    known_as: str | None = None,
    *,
    sensitivity: float | None = None,
) -> Result:
    """Writes the segments. Of several processes, only the first writes them and gets the result.

    Without a `source`, it reads standard input. `known_as` names the training series that the input continues.
    """
    if jax.process_count() > 1 and (targets.report or not source):
        raise InputError("Several processes cannot share standard input or write one --report. Use one process.")
    hosts.keep_compiled_programs()
    hosts.work_alone()
    model = open_model(workdir, dtw_backend).at_sensitivity(sensitivity)
    _LOG.debug("%s", hosts.describe(model.learner.backend))
    with contextlib.ExitStack() as stack:
        stack.enter_context(Once("wetas_jax"))
        path = source or stack.enter_context(spooled(sys.stdin.buffer, "stdin"))
        stack.enter_context(naming_the_remedy(every := stack.enter_context(files_in(path))))
        files = Files(model, path, every, dialect, resnet_weights)
        settings = (files.sizes, model.marking, known_as, targets.format, bool(targets.scores))
        hosts.require_agreement(hashlib.sha256(ascii(settings).encode()).hexdigest())
        # A report shows all the data, so it needs all of it in memory.
        groups = (
            [sharing.Group(list(files.sizes), 0)]
            if targets.report
            else sharing.groups(files.sizes, jax.process_count())
        )
        options = long_files.Options(
            dialect, training_series(model, known_as), len(files.sizes) > 1, bool(targets.scores)
        )
        work = _Work(model, files, options, targets, path.name, stack.enter_context(Spool()))
        found = [
            (group.host, work.find(group.names) if group.host == jax.process_index() else None) for group in groups
        ]
        return _write(model, found, targets)


class _Work(NamedTuple):
    model: Model
    files: Files
    options: long_files.Options
    targets: Targets
    title: str
    spool: Spool

    def find(self, names: list[str]) -> Findings:
        file = self.files.tables.get(names[0])
        is_long = len(names) == 1 and file and not file.members and file.size > sharing.LONG_BYTES
        if file and is_long and not self.targets.report and not obstacle(self.model):
            return long_files.find(self.model, names[0], file, self.options, self.spool) or self._whole(names)
        return self._whole(names)

    def _whole(self, names: list[str]) -> Findings:
        model, spool, (series, footage, is_doubtful) = self.model, self.spool, self.files.read(names)
        attribution.prepare(model, inputs := inputs_for(model, series, self.options.known_as))
        prediction = checked(model, model.predict(inputs))
        table = (part := segment_table.part_of(model, inputs, prediction)).table
        if self.targets.report:
            title = methods.method_of(model.config).title
            page = render(self.title, title, model, [part], footage=footage)
            write_text(self.targets.report, page)
        segments = [spool.put(table)]
        scores = list(map(spool.put, segment_table.point_scores(prediction))) if self.targets.scores else []
        return Findings(
            segment_count=len(table),
            series_count=len({one.name for one in series}),
            timed=segment_table.has_times(series),
            is_doubtful=is_doubtful,
            segments=lambda: map(spool.get, segments),
            scores=lambda: map(spool.get, scores),
        )


def _write(model: Model, found: Sequence[tuple[int, Findings | None]], targets: Targets) -> Result:
    """Writes the segments and the scores of all hosts.

    `found` holds each group's host, and the group's findings if that host is this process.
    """
    own = [(one.segment_count, one.series_count, one.timed, one.is_doubtful) for _, one in found if one]
    segments, series, timed, doubts = hosts.gathered([sum(one[i] for one in own) for i in range(4)]).sum(0).tolist()
    empty, is_csv = segment_table.table_of(model, [], timed=bool(timed)), targets.format == "csv"

    def _segments(one: Findings) -> Iterator[bytes]:
        for table in (table.reindex(columns=empty.columns) for table in one.segments()):
            text = segment_table.to_csv(table, header=False) if is_csv else segment_table.to_json_lines(table)
            yield text.encode(errors="backslashreplace")

    def _scores(one: Findings) -> Iterator[bytes]:
        return (segment_table.scores_csv(points, timed=bool(timed)) for points in one.scores())

    def _put(path: Path | None, header: bytes, lines: Callable[[Findings], Iterator[bytes]]) -> None:
        pieces = (piece for host, one in found for piece in hosts.relayed(lines(one) if one else (), host))
        if not hosts.is_leader():
            collections.deque(pieces, 0)
            return
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(stack.enter_context(replacing(path)).open("wb") if path else hosts.stdout())
            file.write(header)
            file.writelines(pieces)

    if hosts.is_leader():
        _LOG.info("%d segment(s) in %d series", segments, series)
    _put(targets.segments, segment_table.to_csv(empty).encode() * is_csv, _segments)
    if targets.scores:
        _put(targets.scores, segment_table.scores_header(timed=bool(timed)), _scores)
    return Result(segments, bool(doubts)) if hosts.is_leader() else Result()

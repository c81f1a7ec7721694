"""Measures the scan, a simulated review of its first segments, the reasons and the kinds, on a suite's later logs."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.base.extras import optional
from wetas_jax.base.paths import existing
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.labels import reviews
from wetas_jax.data.loading import NO_LABELS, Labels, assemble
from wetas_jax.data.own import Loaded
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Dataset, Series, recording_of, runs
from wetas_jax.data.source import Dialect, Source
from wetas_jax.evaluation.metrics import average_precision, overlap
from wetas_jax.methods import make_config
from wetas_jax.runs import attribution, run, scanning, workdir
from wetas_jax.runs.remembering import with_memories
from wetas_jax.runs.segment_table import found_in, segment_table
from wetas_jax.study import lists, suite, tables
from wetas_jax.study.plans import Protocol
from wetas_jax.training.model import Model

_REVIEWED = 20
_NOTES = {
    "scans": "The review and the rough list are simulated from the past's labels. A segment counts as removed if none "
    "of it is marked once the channels that it names repeat the last unmarked stretch before it.",
    "kinds": "The lists are exact. An incident is found if a segment touches it. The accuracy is a mean over kinds.",
}


def conduct(table: str, source: Source, protocol: Protocol, folder: Path | None, show: Callable[[str], None]) -> None:
    """Measures what the table "scans" or "kinds" still lacks, with one seed, and passes its Markdown to `show`."""
    if (table == "kinds") != bool(source.labels):
        raise InputError(
            "The table kinds, and only that, takes --labels: a folder with a list NAME.csv for each dataset."
        )
    sources = suite.datasets(dataclasses.replace(source, labels=None), protocol)
    folder = folder or Path("runs", "suite")
    if source.labels:
        sources = {name: one for name, one in sources.items() if (existing(source.labels) / f"{name}.csv").exists()}
    places = {name: folder / table / f"{name}.json" for name in sources}
    for name in list(protocol.rows or sources)[protocol.share()] if protocol.train else ():
        if not places[name].exists():
            dataset = run.read(sources[name])
            listed = pd.read_csv(Path(source.labels, f"{name}.csv")) if source.labels else None
            figures = of_scan(dataset) if listed is None else of_kinds(dataset, listed)
            workdir.write_json(places[name], figures)
    results = pd.DataFrame({name: json.loads(one.read_bytes()) for name, one in places.items() if one.exists()}).T
    results.loc["Mean"] = results.mean()
    lines = [[tables.escaped(str(name)), *(f"{value:.3f}" for value in line)] for name, line in results.iterrows()]
    show(f"# {table.capitalize()}\n\n{tables.grid([['Dataset', *results], *lines])}\n\n{_NOTES[table]}\n")


def of_scan(dataset: Dataset) -> dict[str, float]:
    past, (later, truth) = lists.past(dataset), _later(dataset)
    scanned = scanning.scan(unlabelled := _dataset(dataset, NO_LABELS), None)
    scores = np.concatenate(scanned.model.predict(scanned.model.inputs(later)).logits)
    forest = _forest([one for one, _ in past], later, unlabelled.window)
    figures = {"AUPRC": average_precision(scores, truth), "Forest's AUPRC": average_precision(forest, truth)}
    verdicts = _verdicts(scanning.ranked(scanned)[:_REVIEWED], {one.name: labels for one, labels in past})
    figures["F1 from the review"] = 0.0
    if (verdicts.label != "normal").any():
        spans = reviews.read(verdicts, Dialect())
        model = _trained(reviews.applied(_dataset(dataset, spans), spans), incomplete_labels=True)
        figures["F1 from the review"] = _f1(model, later, truth)
    model = _trained(lists.listed(dataset, lists.ROUGHNESS["rough"], 0))
    gone = removed(model, later)
    figures |= {"F1 from a rough list": _f1(model, later, truth), "Segments": len(gone), "Removed": sum(gone)}
    return figures | {"Removed with all channels": sum(removed(model, later, only_named=False))}


def of_kinds(dataset: Dataset, listed: pd.DataFrame) -> dict[str, float]:
    """`listed` has the columns series, start_row, end_row and kind. A series' name begins with its split."""
    known, first_rows = dataset.splits["train"] + dataset.splits["valid"], dict[str, int]()
    for index, one in enumerate(known):  # The past joins the pieces of each recording.
        first_rows[one.name] = sum(len(other) for other in known[:index] if other.recording == one.recording)
    own = listed[listed.series.isin(first_rows)]
    shift = own.series.map(first_rows)
    own = own.assign(series=own.series.map(recording_of), start_row=own.start_row + shift, end_row=own.end_row + shift)
    return kinds_named(_trained(_dataset(dataset, own)), _later(dataset)[0], listed)


def kinds_named(model: Model, later: Sequence[Series], listed: pd.DataFrame) -> dict[str, float]:
    inputs, outcomes = model.inputs(later), []
    found = dict(list(segment_table(model, inputs, model.predict(inputs)).groupby("series")))
    for name, start, stop, kind in listed[["series", "start_row", "end_row", "kind"]].to_numpy():
        if name in found and (shared := found[name].end.clip(upper=stop) - found[name].start.clip(start)).max() > 0:
            outcomes.append((kind, found[name].kind[shared.idxmax()] == kind))
    right = pd.DataFrame(outcomes, columns=["kind", "right"]).groupby("kind").right.mean()
    total = listed.series.isin([one.name for one in later]).sum()
    return {"Found": len(outcomes) / total, "Right kind": float(right.mean())}


def removed(model: Model, later: Sequence[Series], *, only_named: bool = True) -> list[bool]:
    """Returns whether each segment vanishes when the channels that it names get the last unmarked values."""
    inputs = model.inputs(later)
    found, restored = found_in(model, inputs, prediction := model.predict(inputs)), []
    named = iter(attribution.named(model, np.reshape([one.contributions for one in found], (-1, model.scaler.width))))
    for series, marked in zip(later, prediction.marked, strict=True):
        values, calm = series.values.copy(), np.flatnonzero(~marked)
        for (start, stop), channels in zip(runs(marked).tolist(), named, strict=False):
            first = max(int(np.searchsorted(calm, start)) - (stop - start), 0)
            if len(calm):
                usual = np.resize(calm[first:][: stop - start], stop - start)
                chosen = channels if only_named else np.s_[:]
                values[start:stop, chosen] = series.values[usual][:, chosen]
        restored.append(dataclasses.replace(series, values=values))
    pairs = zip(prediction.marked, model.predict(model.inputs(restored)).marked, strict=True)
    return [not after[start:stop].any() for before, after in pairs for start, stop in runs(before)]


def _later(dataset: Dataset) -> tuple[list[Series], np.ndarray]:
    later = dataset.splits["test"]
    truth = np.concatenate([one.point_labels for one in later])
    return [dataclasses.replace(one, point_labels=None) for one in later], truth


def _dataset(dataset: Dataset, labels: Labels) -> Dataset:
    """Returns the past as the commands would read it with these labels, and no flag."""
    series = [one for one, _ in lists.past(dataset)]
    loaded = Loaded(dataset.columns, series, [File(one.name, Path()) for one in series], None, Reading())
    return assemble(dataset.name, loaded, Source(data=dataset.name), labels)


def _trained(dataset: Dataset, **settings: Any) -> Model:
    job = run.make_job(dataset, make_config("fast", **settings))
    model = job.model(state := job.train())
    if last := job.following(model):
        job, model = last, last.model(state := last.train())
    return with_memories(job, state, model)


def _f1(model: Model, later: Sequence[Series], truth: np.ndarray) -> float:
    return overlap(np.concatenate(model.predict(model.inputs(later)).marked), truth)["f1"] or 0


def _verdicts(segments: pd.DataFrame, labels: dict[str, np.ndarray]) -> pd.DataFrame:
    """A segment that touches no anomaly is rejected. Any other is moved to the anomaly that it overlaps most."""
    verdicts = set()
    for name, start, stop in segments[["series", "start", "end"]].to_numpy():
        events = runs(labels[name])
        shared = np.minimum(events[:, 1], stop) - np.maximum(events[:, 0], start)
        is_real = shared.max(initial=0) > 0
        verdicts.add((name, *events[shared.argmax()].tolist(), "anomaly") if is_real else (name, start, stop, "normal"))
    return pd.DataFrame(sorted(verdicts), columns=["series", "start", "end", "label"])


def _forest(past: Sequence[Series], later: Sequence[Series], window: int) -> np.ndarray:
    """Returns an isolation forest's scores, from each channel's value, moving mean and moving deviation.

    Each series is standardised by its own past, or by itself if it has none.
    """
    forests = optional("sklearn.ensemble", "dev", "The table scans")
    width, earlier = max(window // 16, 3), {one.recording: one for one in past}

    def _features(series: Series) -> np.ndarray:
        usual = earlier.get(series.recording, series).values
        values = pd.DataFrame((series.values - usual.mean(0)) / (usual.std(0) + 1e-6))
        moving = values.rolling(width, min_periods=1, center=True)
        return np.hstack([values, moving.mean(), moving.std().fillna(0)])

    forest = forests.IsolationForest(random_state=0).fit(np.concatenate(list(map(_features, past))))
    scores = (pd.Series(-forest.score_samples(_features(one))) for one in later)
    return np.concatenate([one.rolling(width, min_periods=1, center=True).mean() for one in scores])

"""The self-contained HTML report."""

import base64
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from wetas_jax.data.series import runs
from wetas_jax.report import figures
from wetas_jax.training.model import Model, Prediction

_MOST_ROWS, _PREDICTED_VIEWS, _MISSED_VIEWS, _CHANNELS = 200, 5, 2, 3
_METRICS = {
    "f1": "Point F1",
    "iou": "IoU",
    "precision": "Precision",
    "recall": "Recall",
    "event_f1": "Event F1",
    "instance_f1": "Instance F1",
    "auroc": "AUROC",
    "auprc": "AUPRC",
}
_ORACLE_METRICS = {"f1_best_oracle": "F1-best (oracle)", "iou_best_oracle": "IoU-best (oracle)"}


def render(
    title: str,
    method: str,
    model: Model,
    prediction: Prediction,
    table: pd.DataFrame,
    metrics: dict[str, Any] | None = None,
    history: Sequence[dict[str, Any]] = (),
    split: str | None = None,
) -> str:
    """`table` holds the segments of `prediction`, which is of `split`. A run also has metrics and a history."""
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True)
    environment.filters["png"] = lambda image: "data:image/png;base64," + base64.b64encode(image).decode()
    names = [one.name for one in prediction.instances.series]
    return environment.get_template("page.html.j2").render(
        title=title,
        method=method,
        simulated=bool(metrics and metrics["simulated"]) or any("simulated" in name for name in names),
        model=model,
        series_count=len(set(names)),
        split=split,
        metrics=metrics,
        metric_names=_METRICS | (_ORACLE_METRICS if model.learner.headline in _ORACLE_METRICS else {}),
        curves=figures.learning_curves(history, metrics["best_epoch"]) if metrics else None,
        views=list(_views(model, prediction, table)),
        segment_count=len(table),
        table=table.nlargest(_MOST_ROWS, "score").sort_index(),
        settings=dataclasses.asdict(model.config)
        | {"window": model.window}
        | {f"decision {k}": round(v, 3) for k, v in model.decision.items()},
    )


def _views(model: Model, prediction: Prediction, table: pd.DataFrame) -> Iterator[tuple[str, bytes]]:
    """A whole series, then predicted segments from the highest score to the lowest, then the longest misses."""
    series = prediction.instances.series
    places = [(owner, *bounds) for owner, marked in enumerate(prediction.marked) for bounds in runs(marked).tolist()]

    def _view(heading: str, owner: int, start: int, stop: int, named: str, margin: int) -> tuple[str, bytes]:
        one = series[owner]
        span = slice(max(start - margin, 0), min(stop + margin, len(one)))
        channels = _channels(model, one.values, slice(start, stop), named)
        rows = "rows {:,} to {:,}".format(*one.input_rows(start, stop))
        times = f" ({one.times[start]} to {one.times[stop - 1]})" if isinstance(one.times, pd.DatetimeIndex) else ""
        picture = figures.signals(one, prediction.logits[owner], prediction.marked[owner], span, channels)
        return f"{heading}: {one.name}, {rows}{times}. Channels: {', '.join(channels)}.", picture

    order = np.argsort(-table["score"].to_numpy(), kind="stable")
    first, named = (places[order[0]][0], table["channels"].iloc[order[0]]) if places else (0, "")
    yield _view("Overview", first, 0, len(series[first]), named, 0)
    for rank in np.unique(np.linspace(0, len(order) - 1, min(_PREDICTED_VIEWS, len(order))).astype(int)):
        owner, start, stop = places[order[rank]]
        margin = max(stop - start, min(model.window // 2, 6 * (stop - start)), 20)
        yield _view(
            f"Segment ranked {rank + 1} of {len(order)}",
            owner,
            start,
            stop,
            table["channels"].iloc[order[rank]],
            margin,
        )
    missed = [
        (stop - start, owner, start, stop)
        for owner, one in enumerate(series)
        if one.point_labels is not None
        for start, stop in runs(one.point_labels).tolist()
        if not prediction.marked[owner][start:stop].any()
    ]
    for length, owner, start, stop in sorted(missed, reverse=True)[:_MISSED_VIEWS]:
        yield _view("Missed", owner, start, stop, "", max(length, min(model.window // 2, 6 * length), 20))


def _channels(model: Model, values: np.ndarray, span: slice, named: str) -> dict[str, int]:
    """The named channels, then those that stray furthest within the span."""
    first = [model.columns.index(name) for name in named.split("|") if name in model.columns]
    return {
        model.columns[index]: index
        for index in list(dict.fromkeys([*first, *figures.straying(values, span)]))[:_CHANNELS]
    }

"""The self-contained HTML report."""

import base64
import dataclasses
import hashlib
import importlib.resources
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
from scipy.special import expit

from wetas_jax.evaluation.alerts import USUAL_SHARE
from wetas_jax.report import trade_off, wording
from wetas_jax.report.content import MOST_SEGMENTS, content
from wetas_jax.report.queue import Part
from wetas_jax.training.model import Model
from wetas_jax.training.settings import AS_TRAINED
from wetas_jax.training.state import training_losses

_SCRIPTS = ("signals.js", "review.js", "spectrogram.js", "axis.js", "chart.js", "curves.js", "precedent.js", "page.js")
_METRICS = {
    "f1": "Point F1",
    "iou": "IoU",
    "precision": "Precision",
    "recall": "Recall",
    "event_f1": "Event F1",
    "instance_f1": "Window F1",
    "auroc": "AUROC",
    "auprc": "AUPRC",
}
_ORACLE_METRICS = {"f1_best_oracle": "F1-best (oracle)", "iou_best_oracle": "IoU-best (oracle)"}


def render(
    title: str,
    method: str,
    model: Model,
    parts: Sequence[Part],
    metrics: dict[str, Any] | None = None,
    history: Sequence[dict[str, Any]] = (),
    footage: Path | None = None,
    comparison: dict[str, Any] | None = None,
) -> str:
    """Returns the HTML. The report of a run has `metrics` and a `history`, and that of `evaluate` a `comparison`."""
    data = content(model, parts, footage)
    # The browser keeps edits under this key, so that they belong to this very result at these very times.
    # The reports of earlier releases had a key without the times, and their edits are taken over.
    data["formerKey"] = _digest(json.dumps([data[name] for name in ("tracks", "segments", "score")]))
    data["key"] = _digest(json.dumps([data["formerKey"], data["clock"]]))
    cutoff = model.learner.cutoff(model.marking)
    data["threshold"] = None if cutoff.logit is None else float(expit(cutoff.logit))
    data["rating"] = "confidence" if "confidence" in parts[0].table else "score"
    points = metrics["trade_off"]["points"] if metrics and metrics["trade_off"] else None
    data["curves"], data["window"] = _curves(history), model.window
    # uPlot's licence asks that its notice goes with every copy.
    notice = f"/*! uPlot is under this licence:\n\n{_own('uplot/LICENSE')}*/"
    script = "\n".join([notice, _own("uplot/uPlot.iife.min.js"), *map(_own, _SCRIPTS)])
    names = {one.name for part in parts for one in part.prediction.windows.series}
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    return environment.from_string(_own("page.html.j2")).render(
        title=title,
        method=method,
        simulated=bool(metrics and metrics["simulated"]) or any("simulated" in name for name in names),
        model=model,
        doubt=model.doubt,
        as_trained=AS_TRAINED,
        usual_share=USUAL_SHARE,
        cutoff=cutoff,
        wording=wording,
        points=points,
        chart=trade_off.chart(points) if points else None,
        timed_by_numbers=any(track["times"] == "numbers" for track in data["tracks"]),
        series_count=len(names),
        segment_count=data["count"],
        most_segments=MOST_SEGMENTS,
        metrics=metrics,
        comparison=comparison,
        split="test" if metrics and metrics["test"]["incidents"] is not None else "valid",
        metric_names=_measured(metrics, model) if metrics else {},
        settings=dataclasses.asdict(model.config)
        | {"window": model.window}
        | {f"decision.{k}": round(v, 3) for k, v in model.decision.items()},
        data=data,
        style=_own("uplot/uPlot.min.css") + _own("page.css"),
        script=script,
        script_digest=_digest(script),
    )


def _measured(metrics: dict[str, Any], model: Model) -> dict[str, str]:
    """Returns the titles of the metrics that the labels support. It is empty unless they have exact ends."""
    names = _METRICS | (_ORACLE_METRICS if model.learner.headline in _ORACLE_METRICS else {})
    return names if any(metrics[split]["f1"] is not None for split in ("valid", "test")) else {}


def _curves(history: Sequence[dict[str, Any]]) -> dict[str, dict[str, list[float]]]:
    if not history:
        return {}
    panels = {
        "Loss": {name: name.removesuffix("_loss") for name in training_losses(history[0])}
        | {"valid_loss": "validation"},
        "Validation F1": {"valid_instance_f1": "windows", "valid_f1": "points (not used in training)"},
    }
    return {
        title: {
            label: [row[key] for row in history] for key, label in curves.items() if any(row[key] for row in history)
        }
        for title, curves in panels.items()
    }


def _own(name: str) -> str:
    return importlib.resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()

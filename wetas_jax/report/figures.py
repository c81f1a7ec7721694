"""The report's figures, as PNG."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit

from wetas_jax.data.series import Series, runs
from wetas_jax.training.state import training_losses

PREDICTED, TRUTH, SIGNAL = "#d55e00", "#0072b2", "#39424e"
_MOST_POINTS, _MOST_STRAYS = 3000, 100_000


def learning_curves(history: Sequence[dict[str, Any]], best_epoch: int) -> bytes:
    figure = _figure(2.6, left=0.55, top=0.35)
    panels = {
        "Loss": {name: name.removesuffix("_loss") for name in training_losses(history[0])}
        | {"valid_loss": "validation"},
        "Validation F1": {"valid_instance_f1": "instances", "valid_f1": "points (not used in training)"},
    }
    for axes, (title, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for (key, label), colour in zip(curves.items(), (TRUTH, PREDICTED, SIGNAL, "#009e73"), strict=False):
            if history[0][key] is not None:
                axes.plot(
                    [row["epoch"] for row in history],
                    [row[key] for row in history],
                    ".-",
                    ms=3,
                    label=label,
                    color=colour,
                )
        axes.axvline(best_epoch, color="#999", linestyle=":", label="kept epoch")
        axes.set(title=title, xlabel="epoch", ylim=(min(axes.dataLim.ymin, 0), None))
        axes.locator_params("x", integer=True)
        axes.legend(frameon=False, fontsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    return png(figure)


def signals(series: Series, logits: np.ndarray, marked: np.ndarray, span: slice, channels: dict[str, int]) -> bytes:
    """Some channels over a span, then the scores, then the predicted and the labelled segments."""
    labels = [name if len(name) <= 22 else name[:21] + "\u2026" for name in channels]
    heights = [*[1] * len(channels), 1, 0.55]
    figure = _figure(0.72 * sum(heights) + 0.55, left=0.85 + 0.085 * max(map(len, [*labels, "score"])), top=0.1)
    *plots, bars = figure.subplots(len(heights), height_ratios=heights)
    points = np.arange(span.start, span.stop + 1)
    # Rows that were sorted by time are not in order, so such a series is drawn by position.
    by_rows = series.rows is None or bool((np.diff(series.rows[span]) > 0).all())
    edges = (
        points + series.first_row
        if series.rows is None or not by_rows
        else np.append(series.rows[span], series.input_rows(span.start, span.stop)[1])
    )
    curves = [(name, series.values[span, i], SIGNAL) for name, i in zip(labels, channels.values(), strict=True)]
    predicted = edges[runs(marked[span])]
    for axes, (name, values, colour) in zip(plots, [*curves, ("score", expit(logits[span]), PREDICTED)], strict=True):
        axes.plot(*_envelope((edges[:-1] + edges[1:]) / 2, values), color=colour, linewidth=0.8)
        axes.broken_barh(widths(predicted), (0, 1), transform=axes.get_xaxis_transform(), color=PREDICTED, alpha=0.15)
        axes.set_ylabel(name, rotation=0, ha="right", va="center", fontsize=9, parse_math=False)
        axes.yaxis.set_label_coords(-0.07, 0.5)
        axes.set(xlim=(edges[0], edges[-1]), xticks=[])
        axes.locator_params("y", nbins=3)
    plots[-1].set_ylim(-0.05, 1.05)

    rows = [("predicted", predicted, PREDICTED)]
    if series.point_labels is not None:
        rows.append(("truth", edges[runs(series.point_labels[span])], TRUTH))
    elif (incidents := series.cut(span.start, span.stop).incidents) is not None:
        rows.append(("incidents", edges[incidents], TRUTH))
    for position, (_, bounds, colour) in enumerate(rows):
        bars.broken_barh(widths(bounds), (-position - 0.35, 0.7), color=colour, linewidth=0.8)
    bars.set_yticks(-np.arange(len(rows)), [name for name, _, _ in rows])
    bars.set(
        xlim=(edges[0], edges[-1]),
        ylim=(0.5 - len(rows), 0.5),
        xlabel="row" if by_rows else "position in time order",
    )
    bars.ticklabel_format(axis="x", style="plain", useOffset=False)
    for axes in (*plots, bars):
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return png(figure)


def _figure(height: float, *, left: float, top: float) -> Figure:
    """Margins are in inches. Fixing them spares the automatic layout, which takes longer than the drawing."""
    figure = Figure((10, height))
    figure.subplots_adjust(left / 10, 0.5 / height, 0.98, 1 - top / height, wspace=0.14, hspace=0.22)
    return figure


def straying(values: np.ndarray, within: slice | np.ndarray) -> list[int]:
    """The channels, from the one whose points `within` stray furthest from its usual values."""
    sample = values[:: -(-len(values) // _MOST_POINTS)].astype(np.float64)
    distance = np.abs(values[within][:: -(-len(values[within]) // _MOST_STRAYS)] - np.median(sample, axis=0))
    return np.argsort(-np.sqrt((distance**2).mean(0)) / (sample.std(0) + 1e-12), kind="stable").tolist()


def widths(bounds: np.ndarray) -> list[tuple[float, float]]:
    return [(start, stop - start) for start, stop in bounds.tolist()]


def _envelope(x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fewer points, keeping every spike."""
    if len(values) <= _MOST_POINTS:
        return x, values
    starts = np.arange(0, len(values), 2 * len(values) // _MOST_POINTS)
    return x[starts].repeat(2), np.stack(
        [np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)], 1
    ).ravel()


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # A name in a script that the font lacks; the caption has it too.
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()

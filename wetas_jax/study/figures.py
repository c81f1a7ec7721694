"""The paper's figures, as PNG, and the consecutive test windows that they show."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.special import expit

from wetas_jax.data.series import Series, runs
from wetas_jax.data.splits.scaling import straying
from wetas_jax.data.splits.windows import Windows
from wetas_jax.study.plans import GRID, SYMBOLS, WETAS

_WINDOWS = 4
_CHANNELS = 2
PREDICTED = "#d55e00"
TRUTH = "#0072b2"
SIGNAL = "#39424e"
_CURVES = {
    "Training loss": {"classification_loss": "classification", "alignment_loss": "alignment"},
    "Validation loss": {"valid_loss": "both losses"},
    "Validation F1": {"valid_instance_f1": "windows", "valid_f1": "points (not used in training)"},
}
_SENSITIVITIES = {"valid_instance_f1": "validation window F1", "f1": "test point F1"}


class Trace(NamedTuple):
    """One model's logit for each point of the excerpt's series, and whether it marks the point."""

    logits: np.ndarray
    marked: np.ndarray


class ShownStretch(NamedTuple):
    """A stretch of one test series, and the channels to draw."""

    owner: int  # The index of the series within the test split.
    series: Series
    edges: np.ndarray  # The boundaries of the stretch's windows, in points of the series.
    channels: list[int]


def choose_excerpt(test: Windows) -> ShownStretch:
    """Returns the first stretch in which the share of anomalous windows is nearest to a half.

    The choice depends on the labels and the data alone, so it favours no method.
    """
    count = min(_WINDOWS, np.bincount(test.owner).max())
    stretches = np.lib.stride_tricks.sliding_window_view(np.arange(len(test)), count)
    stretches = stretches[test.owner[stretches[:, 0]] == test.owner[stretches[:, -1]]]
    imbalance = np.abs(test.labels[stretches].sum(1) - count / 2 - 0.25)
    chosen = stretches[np.lexsort((test.start[stretches[:, 0]] < 0, imbalance))[0]]
    owner = int(test.owner[chosen[0]])
    series, edges = test.series[owner], np.append(test.start[chosen], test.start[chosen[-1]] + test.window).clip(0)
    shown = series.cut(edges[0], edges[-1])
    within = shown.point_labels if shown.point_labels is not None and shown.point_labels.any() else slice(None)
    return ShownStretch(owner, series, edges, straying(shown.values, within)[:_CHANNELS])


def learning_curves(title: str, histories: Sequence[pd.DataFrame]) -> bytes:
    figure = _figure(f"{title}: learning curves of WETAS, one line per seed", 3)
    for axes, (heading, curves) in zip(figure.subplots(1, 3), _CURVES.items(), strict=True):
        for (name, label), colour in zip(curves.items(), (TRUTH, PREDICTED), strict=False):
            for index, history in enumerate(history for history in histories if history[name].notna().any()):
                axes.plot(
                    history.epoch, history[name], ".-", ms=2, lw=0.9, color=colour, label=None if index else label
                )
        axes.set(title=heading, xlabel="epoch", ylim=(0, 1.25 * axes.dataLim.ymax))
        axes.locator_params("x", integer=True)
        axes.legend(loc="upper left", frameon=False, fontsize=8)
    return _finished(figure)


def sensitivity(title: str, summary: pd.DataFrame) -> bytes:
    """Draws F1 against each setting of the sweep, with the other two settings at the dataset's values."""
    figure, base = _figure(f"{title}: sensitivity of WETAS, mean and deviation over seeds", 3), summary.loc[WETAS.key]
    for axes, name in zip(figure.subplots(1, 3, sharey=True), GRID, strict=True):
        others = [other for other in GRID if other != name]
        line = summary[(summary[others] == base[others]).all(axis=1)].sort_values(name)
        for (metric, label), colour in zip(_SENSITIVITIES.items(), (TRUTH, PREDICTED), strict=True):
            if summary[metric].notna().any():
                spread = line[f"{metric}_deviation"].fillna(0)
                axes.errorbar(line[name], line[metric], spread, fmt="o-", ms=4, capsize=3, color=colour, label=label)
        axes.axvline(base[name], color="#999", linestyle=":", label="the dataset's setting")
        axes.set(xlabel=SYMBOLS[name], xticks=line[name], ylim=(0, 1.02))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return _finished(figure)


def traces(title: str, excerpt: ShownStretch, columns: Sequence[str], models: Mapping[str, Trace]) -> bytes:
    """Draws the excerpt's signals with their labels, and below them each model's point scores and segments."""
    series, span = excerpt.series, slice(excerpt.edges[0], excerpt.edges[-1])
    count, points = len(excerpt.channels) + len(models), np.arange(span.start, span.stop)
    figure = _figure(title, 1.3 + 0.52 * count)
    plots = figure.subplots(count, sharex=True)
    truth = series.incidents if series.point_labels is None else runs(series.point_labels)
    for axes, channel in zip(plots, excerpt.channels, strict=False):
        _strip(axes, columns[channel][:22], points, series.values[span, channel], truth, TRUTH)
    for axes, (name, trace) in zip(plots[len(excerpt.channels) :], models.items(), strict=True):
        _strip(axes, name, points, expit(trace.logits[span]), runs(trace.marked), PREDICTED)
        axes.set(ylim=(-0.08, 1.08), yticks=(0, 1))
    for axes in plots:
        axes.vlines(excerpt.edges[1:-1], 0, 1, transform=axes.get_xaxis_transform(), color="#999", linestyle=":")
    plots[-1].set_xlim(span.start, span.stop)
    plots[-1].set_xlabel(
        f"points of {series.name[-60:]} in the test split; dotted lines separate the windows", parse_math=False
    )
    legend = [Patch(color=TRUTH, alpha=0.3, label="labelled"), Patch(color=PREDICTED, alpha=0.3, label="marked")]
    figure.legend(handles=legend, loc="outside lower center", ncols=2, frameon=False)
    return _finished(figure)


def _strip(
    axes: Axes, name: str, points: np.ndarray, values: np.ndarray, bounds: np.ndarray | None, colour: str
) -> None:
    axes.plot(points + 0.5, values, color=SIGNAL, linewidth=0.7)
    if bounds is not None:
        axes.broken_barh(
            [(start, stop - start) for start, stop in bounds.tolist()],
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color=colour,
            alpha=0.3,
        )
    axes.set_ylabel(name, rotation=0, ha="right", va="center", fontsize=9, parse_math=False)


def _figure(title: str, height: float) -> Figure:
    figure = Figure((10, height), layout="constrained")
    figure.suptitle(title, fontsize=11, parse_math=False)
    return figure


def _finished(figure: Figure) -> bytes:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.title.set_fontsize(10)
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # matplotlib warns if a name has characters that its font lacks.
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()

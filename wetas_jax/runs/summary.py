"""The lines with which `train` ends: what was found, how far to trust it, and what to do next."""

from pathlib import Path

from wetas_jax.base import run_files
from wetas_jax.data.series import runs
from wetas_jax.data.source import Source
from wetas_jax.report import wording
from wetas_jax.runs.next_step import next_step
from wetas_jax.runs.outcome import Outcome
from wetas_jax.runs.streaming import obstacle

_FEW_ANOMALIES = 10  # With fewer anomalous windows than this, a single miss moves recall by over a tenth.


def summary(source: Source, folder: Path, outcome: Outcome) -> str:
    """Returns the summary of a finished run. It speaks of the test split, or of validation if there is none."""
    model, split = outcome.model, "test" if "test" in outcome.predictions else "valid"
    lines = [
        *_findings(folder, outcome, split),
        *_trust(outcome, split),
        f"All figures are in {folder / run_files.METRICS}.",
        f"To see and review the segments, open {folder / run_files.REPORT} in a browser.",
        *next_step(source, folder, model, streams=not obstacle(model)),
    ]
    return "\n".join(lines)


def _findings(folder: Path, outcome: Outcome, split: str) -> list[str]:
    metrics, figures = outcome.metrics, outcome.metrics[split]
    count = sum(len(runs(marked)) for marked in outcome.predictions[split].marked)
    marks = f"It marked {wording.counted(count, 'segment')} there."
    # Labels without exact ends can judge only whole windows.
    key, unit = ("instance_f1", "window") if figures["f1"] is None else ("f1", "point")
    if figures[key] is not None:
        floor = figures[f"{key}_floor"]
        marks += f" Its {unit} F1 is {figures[key]:.2f} out of 1, and marking everything gives {floor:.2f}."
    lines = [wording.summary(split, metrics), marks]
    if (share := metrics["unlisted_share"]) is not None:
        place = folder / run_files.UNLISTED
        lines.append(f"About {share:.0%} of the anomalies seem to be missing from the labels. See {place}.")
    return lines


def _trust(outcome: Outcome, split: str) -> list[str]:
    lines = ["The data is simulated, so these figures say nothing about real data."] * outcome.metrics["simulated"]
    if outcome.model.doubt:
        return [*lines, f"warning: Do not rely on this model: {outcome.model.doubt}"]
    windows, figures = outcome.predictions[split].windows, outcome.metrics[split]
    anomalous, normal = len(windows.bags), int(windows.normal.sum())
    lines.append(
        "The run's checks found no reason to distrust the model. "
        f"The figures rest on {anomalous:,} anomalous and {wording.counted(normal, 'normal window')}."
    )
    if not anomalous:
        lines.append("Without an anomalous window, the figures cannot show whether the model catches anomalies.")
    elif anomalous < _FEW_ANOMALIES:
        lines.append("So few anomalous windows make the figures rough. More labelled incidents would help.")
    if split == "valid":
        lines.append("There is no test split. Training also used these windows, so the figures are optimistic.")
    if anomalous and figures["f1"] is None:
        lines.append("The labels give no exact starts and ends, so those of the segments were not checked.")
    elif figures["f1"] is not None and figures["f1"] <= figures["f1_floor"]:
        lines.append("Point by point, however, the model is no better than marking everything.")
    return lines

"""Summarises the runs' metrics in one line for each row, and spells that summary as Markdown with its notes."""

import importlib.resources
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from wetas_jax.evaluation.metrics import NAMES
from wetas_jax.study.plans import GRID, SYMBOLS, WETAS

_VALIDATION = ("instance_f1", "f1", "auroc")
METRICS = (*NAMES, *(f"valid_{name}" for name in _VALIDATION))
_COLUMNS = {
    "main": ("f1", "iou", "f1_best_oracle", "iou_best_oracle", "auroc", "p", "paper_f1", "paper_f1_best_oracle"),
    "ablation": ("f1", "iou", "f1_best_oracle", "auroc", "p", "paper_f1", "paper_f1_best_oracle"),
    "sweep": ("valid_instance_f1", "f1", "iou", "auroc", "p", "paper_f1"),
    "video": ("auroc", "valid_auroc", "paper_auroc"),
}
_HEADINGS = {
    "f1": "F1",
    "iou": "IoU",
    "f1_best_oracle": "F1-best (oracle)",
    "iou_best_oracle": "IoU-best (oracle)",
    "auroc": "AUROC",
    "p": "p",
    "instance_f1": "Window F1",
    "valid_instance_f1": "Validation window F1",
    "valid_auroc": "Validation AUROC",
    "paper_auroc": "Paper's AUROC",
    "paper_f1": "Paper's F1",
    "paper_f1_best_oracle": "Paper's F1-best (oracle)",
}


def per_seed(metrics: Mapping[tuple[str, int], dict[str, Any]]) -> pd.DataFrame:
    """Returns one line for each (row, seed), given the content of that run's metrics.json.

    The figures are those of the test split, unless their name starts with `valid_`.
    """
    lines = [
        {"row": key, "seed": seed, "epochs": one["epochs"], "best_epoch": one["best_epoch"]}
        | {name: one["test"][name] for name in NAMES}
        | {f"valid_{name}": one["valid"][name] for name in _VALIDATION}
        for (key, seed), one in metrics.items()
    ]
    table = pd.DataFrame(lines, columns=["row", "seed", "epochs", "best_epoch", *METRICS])
    return table.astype(dict.fromkeys(METRICS, float))


def summarise(runs: pd.DataFrame, keys: list[str], published_as: str | None) -> pd.DataFrame:
    """Returns each row's means and sample deviations over the seeds, with the paper's figures beside them.

    A column `p_NAME` holds the p-value of WETAS's F1 against the row's figure NAME.
    """
    groups = runs.groupby("row")
    columns = {"seeds": groups.size().reindex(keys, fill_value=0)}
    for name in METRICS:
        columns |= {name: groups[name].mean(), f"{name}_deviation": groups[name].std()}
    wetas = runs[runs.row == WETAS.key].set_index("seed").f1
    for name in ("f1", "f1_best_oracle"):
        tests = {key: paired_p(wetas, one.set_index("seed")[name]) for key, one in groups if key != WETAS.key}
        columns[f"p_{name}"] = pd.Series(tests, dtype=float)
    return pd.DataFrame(columns).reindex(keys).rename_axis("row").join(published(published_as).add_prefix("paper_"))


def paired_p(first: pd.Series, second: pd.Series) -> float:
    """Returns the p-value of the two-sided paired t-test over the common seeds, or NaN if all differences are equal."""
    differences = (first - second).dropna()
    if len(differences) < 2 or np.ptp(differences) < 1e-12:
        return np.nan
    return float(stats.ttest_1samp(differences, 0).pvalue)


def published(dataset: str | None) -> pd.DataFrame:
    """Returns the paper's figures by row. The table is empty for a dataset that the paper does not have."""
    with (importlib.resources.files(__package__) / "paper_figures.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, comment="#")
    return table[table.dataset == dataset].drop(columns="dataset").set_index("row")


def document(table: str, title: str, summary: pd.DataFrame, seeds: int, remarks: Sequence[str]) -> str:
    """Returns a table with its heading and its notes, as Markdown.

    `summary` is the result of `summarise`, with each row's `title`, its `point_level` flag, and its settings of GRID.
    """
    shown = summary.assign(p=summary.p_f1)
    if table == "main":  # As in the paper, only point-level methods have oracle figures, and are tested on them.
        shown.loc[shown.point_level, "p"] = shown.p_f1_best_oracle
        shown.loc[~shown.point_level, ["f1_best_oracle", "iou_best_oracle"]] = float("nan")
    names = _COLUMNS[table] if table == "video" or shown.f1.notna().any() else ("instance_f1", "valid_instance_f1")
    names = tuple(name for name in names if shown[name].notna().any())
    if table == "sweep":
        columns = {SYMBOLS[name]: [f"{value:g}" for value in shown[name]] for name in GRID}
    else:
        columns = {"Method": list(shown.title)}
    if (shown.seeds < seeds).any():
        columns["Finished seeds"] = [f"{count} of {seeds}" for count in shown.seeds]
    columns |= {_HEADINGS[name]: [_cell(line, name) for _, line in shown.iterrows()] for name in names}
    lines = [list(columns), *zip(*columns.values(), strict=True)]
    notes = "\n".join(f"- {note}" for note in [*_notes(table, shown, names, seeds), *remarks])
    return f"# {table.capitalize()}: {escaped(title)}\n\n{grid(lines)}\n\n{notes}\n"


def grid(lines: Sequence[Sequence[str]]) -> str:
    """Returns lines of cells as a Markdown table. The first line is the header."""
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [lines[0], ["---"] * len(lines[0]), *lines[1:]])


def _cell(line: pd.Series, name: str) -> str:
    value, deviation = line[name], line.get(f"{name}_deviation")
    if pd.isna(value):
        return ""
    if name == "p":
        return "< 0.001" if value < 0.001 else f"{value:.3f}"
    return f"{value:.3f}" + ("" if pd.isna(deviation) else f" ± {deviation:.3f}")


def _notes(table: str, shown: pd.DataFrame, names: Sequence[str], seeds: int) -> list[str]:
    spread = f"are the mean ± sample deviation over {seeds} seeds" if seeds > 1 else "come from one seed"
    notes = [f"Figures {spread}, on the test split unless a column names another. Nothing is point-adjusted."]
    if "f1_best_oracle" in names:
        notes.append("An oracle figure marks the points above the level that best suits the test split's own labels.")
    if "p" in names:
        against = ", or the row's F1-best where it has one" if table == "main" else ""
        reference = "the dataset's own settings" if table == "sweep" else WETAS.title
        notes.append(
            f"p comes from a two-sided t-test, paired by seed, between the F1 of {reference} and the row's F1{against}."
        )
    if table == "sweep" and shown.seeds.any():
        best = shown.loc[shown.valid_instance_f1.idxmax()]
        flags = " ".join(f"--{name}={best[name]:g}" for name in GRID)
        so_far = "" if (shown.seeds == seeds).all() else " so far"
        notes.append(f"The settings with the best validation window F1{so_far} are `{flags}`.")
    return notes


def escaped(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|&$~#]|\b_|_\b)", r"\\\1", " ".join(text.split()))

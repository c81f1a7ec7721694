"""Summarises the runs' metrics in one line for each row: means, deviations, paired tests and the paper's figures."""

import importlib.resources
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from wetas_jax.evaluation.metrics import NAMES
from wetas_jax.study.plans import WETAS

_VALIDATION = ("instance_f1", "f1", "auroc")
METRICS = (*NAMES, *(f"valid_{name}" for name in _VALIDATION))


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

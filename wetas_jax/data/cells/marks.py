"""Reads the cells of a label column as normal, anomalous or unknown."""

import re

import numpy as np
import pandas as pd

from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import SWITCHES, as_text, fault, words

NORMAL = (
    "normal, ok, okay, good, healthy, nominal, benign, pass, passed, inlier, negative, neg, regular, clean, fine, "
    "natural, io, gut, no anomaly, no fault, no failure, no alarm, no error, no event, no attack, not anomalous, "
    "not an anomaly, non anomalous, fault free, normal operation, false alarm, false positive"
).split(", ")
ANOMALOUS = (
    "anomaly, anomalous, abnormal, attack, alarm, alert, fault, faulty, failure, fail, failed, bad, error, defect, "
    "defective, broken, unhealthy, malicious, outlier, positive, pos, nok, ng, not ok, nio, incident, event, fraud, "
    "fehler, störung, anomalie, true positive, confirmed"
).split(", ")
_WORDS = SWITCHES | dict.fromkeys([*NORMAL, "n", "f"], 0.0) | dict.fromkeys([*ANOMALOUS, "y", "t", "x"], 1.0)
_SAYS_NORMAL = {"normal", "ok", "healthy", "good", "benign", "false"}  # Words in the name of a column.


def spelled(cells: pd.Series) -> pd.Series:
    """Returns the cells in lower case, with spaces between words. "none" is kept as a word, and is not missing."""
    text = as_text(cells).str.lower().str.replace(r"([a-z])[_-]([a-z])", r"\1 \2", regex=True).str.replace("−", "-")
    return text.mask(cells.astype("string").fillna("").str.strip().str.lower() == "none", "none")


def says_normal(name: str) -> bool:
    """Whether a column's name, such as is_ok, suggests that a yes in it means normal."""
    return bool(_SAYS_NORMAL & set(words(name))) and not re.search("abnormal|not|anomal|attack|fault", name.lower())


def among(cells: pd.Series, listed: str, numbers: Numbers) -> np.ndarray:
    """Whether each cell is one of these comma-separated values, as a word or as a number."""
    wanted = spelled(pd.Series(listed.split(",")))
    as_numbers = Numbers("", ".").read(wanted)[0]
    return spelled(cells).isin(wanted).to_numpy(bool) | np.isin(numbers.read(cells)[0], as_numbers)


def says_nothing(cells: pd.Series, unknown: str | None, numbers: Numbers) -> np.ndarray:
    """Whether each cell is one of the values of --unknown.

    In that flag, the word "empty" and any spelling of a missing value match the empty cells.
    """
    if unknown is None:
        return np.zeros(len(cells), bool)
    return among(cells, unknown + "," * ("empty" in unknown.lower().split(",")), numbers)


def read_labels(file: str, cells: pd.Series, numbers: Numbers, anomalous: str | None) -> np.ndarray:
    """Returns 1 for each anomalous cell, 0 for each normal one, and NaN for each empty one.

    `anomalous` is the value of --anomalous. Without it, every positive whole number counts as a kind of anomaly.
    """
    if anomalous is not None:
        return np.where(among(cells, anomalous, numbers), 1, np.where(spelled(cells) == "", np.nan, 0))
    values, bad = numbers.read(cells, {})
    if not pd.api.types.is_numeric_dtype(cells):
        named = spelled(cells).map(_WORDS).to_numpy(np.float64, na_value=np.nan)
        values, bad = np.where(np.isnan(named), values, named), bad & np.isnan(named)
    if (bad := bad | (values < 0) | (np.floor(values) < values)).any():
        remedy = "Pass --anomalous=VALUE[,VALUE] to say which values mark an anomaly, or use 0 and 1."
        raise fault(file, cells, bad, f"is not a label that clearly means normal or anomalous. {remedy}")
    if says_normal(str(cells.name)) and not spelled(cells).isin([*NORMAL, *ANOMALOUS]).any():
        problem = (
            "may mean normal or anomalous in a column with this name. Pass --anomalous=VALUE to say which value marks "
            "an anomaly."
        )
        raise fault(file, cells, True, problem)
    return np.minimum(values, 1)

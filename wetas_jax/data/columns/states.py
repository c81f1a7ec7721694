"""Turns a column of a few words, such as a machine's mode, into a channel of 0 and 1 for each word."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from wetas_jax.data.cells.names import folded
from wetas_jax.data.columns.table import Table

MOST_WORDS = 8  # A column with more different words than this holds notes.
_EXPLAINED = 0.1  # A word is a state of the machine if it explains this share of some channel's variance.
_SAMPLE = 200_000


def names(states: Mapping[str, Sequence[str]]) -> list[str]:
    return [f"{column}={word}" for column, words in states.items() for word in words]


def found(tables: Sequence[Table], kept: Sequence[str]) -> dict[str, list[str]]:
    """Returns the words that are states, by their columns. The commonest word of each needs no channel.

    A word that says nothing about the measurements, such as an operator's name, counts only in a column that is `kept`.
    """
    states = {}
    for column in (name for name in tables[0].words if all(name in table.words for table in tables)):
        counts = pd.concat([pd.Series(table.words[column]).value_counts() for table in tables]).groupby(level=0).sum()
        spellings = {folded(word): word for word in counts.sort_values(kind="stable").index if word}
        words = sorted(spellings.values(), key=counts.get)[:-1] if len(spellings) <= MOST_WORDS else []
        words = [word for word in words if counts[word] > 1]
        if words := [word for word in words if column in kept or any(_explains(one, column, word) for one in tables)]:
            states[column] = sorted(words)
    return states


def with_states(table: Table, states: Mapping[str, Sequence[str]]) -> Table:
    if not states:
        return table
    marks = [_is_in(table.words[column], word) for column, words in states.items() for word in words]
    values = np.column_stack([table.values, *marks]).astype(np.float32, copy=False)
    return dataclasses.replace(table, columns=[*table.columns, *names(states)], values=values, words={})


def _is_in(cells: pd.Categorical, word: str) -> np.ndarray:
    """Returns 1 where a cell holds the word, 0 where it holds another, and NaN where it is empty."""
    marks = [folded(one) == folded(word) if one else np.nan for one in cells.categories]
    return np.array(marks, np.float32)[cells.codes]


def _explains(table: Table, column: str, word: str) -> bool:
    step = 1 + len(table.values) // _SAMPLE
    marks = pd.Series(_is_in(table.words[column], word)).ffill()[::step].reset_index(drop=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        return bool((pd.DataFrame(table.values[::step]).corrwith(marks) ** 2 > _EXPLAINED).any())

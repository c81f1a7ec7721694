"""Finds the channels that copy the labels. A model would learn only those, and new data has no labels to copy."""

import shlex
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.labels.candidates import name_evidence
from wetas_jax.data.series import Series, covered, runs

_SAMPLE_ROWS = 300  # A look at this many rows rules out most channels.
_MOST_VALUES = 8  # A channel with the name of a label is a measurement if it has more different values than this.
_FEWEST_INCIDENTS = 3  # With fewer incidents, a channel can agree with them by chance.
# A channel matches the labels if it moves in this share of the incidents, and this share of its moves lies within them.
_MATCHING = 0.8
_COPYING = 0.9  # A copy also fills this share of the labelled rows.


def copies(columns: Sequence[str], series: Sequence[Series], kept: Collection[str]) -> list[str]:
    """Returns the channels that have the name of a label and match the labels, apart from those that are `kept`.

    Where only the name or only the values suggest a copy, it raises an error that asks the user. A copy holds whole
    numbers, rests at one of them, and holds another throughout an incident. A measurement varies there.
    """
    longest, found = max(series, key=len).values, []
    sample = longest[:: -(-len(longest) // _SAMPLE_ROWS)]
    for channel in np.flatnonzero((sample % 1 == 0).all(0)).tolist():
        levels, counts = np.unique(sample[:, channel], return_counts=True)
        evidence, rest = name_evidence(name := columns[channel]), levels[counts.argmax()]
        if name in kept or 3 * counts.max() < len(sample):
            continue
        moved, inside, labelled, touched, incidents, changes = np.sum(
            [_counts(one, channel, rest) for one in series], 0
        )
        matches = touched >= max(_FEWEST_INCIDENTS, _MATCHING * incidents) and inside >= _MATCHING * moved
        matches &= changes <= 3 * incidents
        is_named = evidence == 2 and moved and len(levels) <= _MOST_VALUES
        if matches and evidence == 2:
            found.append(name)
        elif is_named or (matches and (evidence or inside >= _COPYING * labelled)):
            reason, flag = "matches your labels" if matches else "has the name of a label", shlex.quote(name)
            raise InputError(
                f"The column {name!r} {reason}, so it may give the answer away. Pass --ignore_columns={flag}, or "
                f"--keep_columns={flag} if it is measured and new data will have it."
            )
    return found


def remarks(columns: Sequence[str], series: Sequence[Series], words: Sequence[str]) -> list[str]:
    """Returns those of the channels for `words` that occur hardly anywhere but in incidents.

    Somebody may have added such a word afterwards. A state that also occurs in normal operation cannot be that.
    """
    counts = {name: np.sum([_counts(one, columns.index(name), 0)[:2] for one in series], 0) for name in words}
    return [name for name, (rows, inside) in counts.items() if inside >= _MATCHING * rows]


def _counts(series: Series, channel: int, rest: float) -> tuple[Any, ...]:
    bounds = series.incidents if series.point_labels is None else runs(series.point_labels)
    assert bounds is not None
    moved, labelled = (values := series.values[:, channel]) != rest, covered(bounds, len(series))
    touched = np.count_nonzero(np.diff(np.cumsum(np.append(0, moved))[bounds]))
    return (
        moved.sum(),
        (moved & labelled).sum(),
        labelled.sum(),
        touched,
        len(bounds),
        np.count_nonzero(np.diff(values)),
    )

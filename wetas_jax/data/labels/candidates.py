"""Finds the columns that look like labels, to suggest them to a user who named none.

A column looks like a label if it has a few values that the label reader accepts, and the anomalous ones are the
minority and come in stretches. The state of a valve or a pump has that shape too. So a column is called a likely label
only if its name or its values say so, and then its shape does not matter.
"""

import collections
import re
import shlex
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import marks
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import looks_like_date, words
from wetas_jax.data.columns.fleets import is_identifier, named_keys
from wetas_jax.data.columns.joining import open_table
from wetas_jax.data.columns.long import widened
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.source import Source

_MOST_VALUES = 8  # A column with more different values than this holds measurements or notes.
_SHORTEST_STRETCH = 3  # The mean length in rows. A minority that is scattered at random stays below 2.
# These patterns are searched in a column's name, in lower case and with spaces between its words.
_NAMES_LABEL = re.compile(r"\b(label|anomal|ground ?truth)|^(class|target|truth|y)$")
_NAMES_TROUBLE = re.compile(r"\b(abnormal|alarm|alert|attack|danger|defect|fail|fault|incident|outlier)")
# These words for an anomaly prove nothing as values, since quality flags and polarities use them too.
_TROUBLE_VALUES = [word for word in marks.ANOMALOUS if word not in ("bad", "pos", "positive")]
_Tally = collections.Counter[tuple[str, str]]  # How often each value of a column follows each other one in a series.


class Candidate(NamedTuple):
    """A column that looks like a label."""

    column: str
    anomalous: tuple[str, ...]  # The values that would mark an anomaly.
    share: float  # The share of all rows that have one of those values.
    needs_anomalous: bool  # Whether the label reader must be told those values.
    evidence: int  # 2 if its name means a label, 1 if its name or its values mean trouble, and otherwise 0.

    @property
    def is_likely(self) -> bool:
        """Whether more than its shape says that the column is a label."""
        return self.evidence > 0

    @property
    def flags(self) -> str:
        """The flags that read the column as the label, quoted for a shell."""
        values = f" --anomalous={shlex.quote(','.join(self.anomalous))}" if self.needs_anomalous else ""
        return f"--label_column={shlex.quote(self.column)}{values}"

    @property
    def pattern(self) -> str:
        """A phrase that says what the column would mark, such as "'1' in 4.2% of the rows"."""
        return f"{' or '.join(map(repr, self.anomalous))} in {100 * self.share:.2g}% of the rows"


def in_files(files: Iterable[File], source: Source) -> list[Candidate]:
    """Returns the columns that every table has and that look like labels, the likeliest first.

    The files are read again for this, since the channels lack the columns of text and have their empty cells filled.
    """
    tallies: dict[str, _Tally] = {}
    for index, file in enumerate(files):
        frames = widened(file.name, open_table(file, source.dialect), source.dialect, None, None)
        keys = [name for name in named_keys(frames.columns, source.dialect.series_column) if not name_evidence(name)][
            :1
        ]
        if index == 0:
            left_out = {*keys, *(find_name(name, frames.columns) for name in source.ignore_columns)}
            few = frames.sample.nunique() <= 2 * _MOST_VALUES
            tallies = {name: _Tally() for name in frames.columns if few[name] and name not in left_out}
        here = {name: found for name in tallies if (found := find_name(name, frames.columns))}
        for chunk in frames.chunks({*keys, *here.values()}, []) if here else ():
            owners = pd.factorize(chunk[keys[0]])[0] if keys else np.zeros(len(chunk))
            here = {name: own for name, own in here.items() if _add(tallies[name], chunk[own], owners, frames.numbers)}
        if not (tallies := {name: tallies[name] for name in here}):
            break
    # Among equals the last column comes first, as labels are often added.
    fitting = filter(None, (_candidate(name, tally) for name, tally in reversed(tallies.items())))
    return sorted(fitting, key=lambda one: (-one.evidence, one.needs_anomalous))


def _add(tally: _Tally, cells: pd.Series, owners: np.ndarray, numbers: Numbers) -> bool:
    """Counts these cells, and returns whether the column can still be a label. `owners` number each cell's series."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    if len(distinct) > 2 * _MOST_VALUES or (names := _spellings(pd.Series(distinct), numbers)) is None:
        return False
    before = pd.Series(codes).groupby(owners).transform(lambda own: own.shift(fill_value=own.iloc[0])).to_numpy(int)
    for pair, count in enumerate(np.bincount(before * len(names) + codes).tolist()):
        tally[names[pair // len(names)], names[pair % len(names)]] += count
    return len({after for _, after in +tally}) <= _MOST_VALUES


def _spellings(cells: pd.Series, numbers: Numbers) -> list[str] | None:
    """Returns each cell as --anomalous would name it, or None if one is a fraction or a date, which no label is."""
    if cells.dtype.kind in "fiu":
        values, text = cells.to_numpy(np.float64, na_value=np.nan), [""] * len(cells)
    else:
        cells = cells.astype("string").fillna("").str.strip()
        try:
            values = numbers.read(cells, {})[0]
        except InputError:  # A number such as 1,234 has two readings.
            return None
        text = cells.mask(marks.spelled(cells) == "", "").tolist()
    if np.isinf(values).any() or (values % 1 > 0).any() or any(map(looks_like_date, text)):
        return None
    return [cell if np.isnan(value) else str(int(value)) for cell, value in zip(text, values, strict=True)]


def name_evidence(name: str) -> int:
    """Returns 2 for a name that means a label, 1 for one that means trouble, and otherwise 0."""
    spaced = " ".join(words(name))
    return 2 if _NAMES_LABEL.search(spaced) else int(bool(_NAMES_TROUBLE.search(spaced)) or marks.says_normal(name))


def _candidate(name: str, tally: _Tally) -> Candidate | None:
    """Returns the column as a candidate, or None if it does not look like a label."""
    if (
        len(
            totals := pd.Series(+tally, dtype=int)
            .groupby(level=-1, sort=False)
            .sum()
            .sort_values(ascending=False, kind="stable")
        )
        < 2
    ):
        return None
    values, counts = totals.index, totals.to_numpy()
    cells, numbers = pd.Series(values, dtype="string", name=name), Numbers("", ".")
    spelled, shares = marks.spelled(cells), np.array(counts) / sum(counts)
    evidence = max(name_evidence(name), int(spelled.isin(_TROUBLE_VALUES).any()))
    try:
        marked = marks.read_labels("", cells, numbers, None) > 0
    except InputError:
        marked = np.zeros(len(cells), bool)
    # The reader's own meaning stands if it gives both classes. In a column named "fault", 1 is a fault however common.
    if needs_anomalous := bool(marked.all() or not marked.any() or (not evidence and shares[marked].sum() >= 0.5)):
        marked = _guessed_marks(cells, numbers)
        # The flag cannot name a value that holds a comma.
        if not marked.any() or (marks.among(cells, ",".join(cells[marked]), numbers) != marked).any():
            return None
    anomalous, share = tuple(cells[marked]), float(shares[marked].sum())
    if not evidence and (share >= 0.5 or is_identifier(name) or not _comes_in_stretches(tally, anomalous)):
        return None
    return Candidate(column=name, anomalous=anomalous, share=share, needs_anomalous=needs_anomalous, evidence=evidence)


def _guessed_marks(cells: pd.Series, numbers: Numbers) -> np.ndarray:
    """Returns which of a column's values seem anomalous, where the reader cannot tell. The commonest value is first."""
    spelled = marks.spelled(cells)
    normal = spelled.isin(marks.NORMAL).to_numpy(bool)
    if marks.says_normal(str(cells.name)):
        normal = normal | (numbers.read(cells)[0] == 1)
    if not normal.any():
        if (trouble := spelled.isin(_TROUBLE_VALUES).to_numpy(bool)).any():
            return trouble
        normal = (spelled == spelled[0]).to_numpy(bool)
    return ~normal & ~spelled.isin(["", "none"]).to_numpy(bool)


def _comes_in_stretches(tally: _Tally, anomalous: Sequence[str]) -> bool:
    """Whether these values last several rows at a time, and begin or end within some series."""
    rows = sum(count for (_, after), count in tally.items() if after in anomalous)
    changes = sum(count for (one, after), count in tally.items() if (one in anomalous) != (after in anomalous))
    return 0 < _SHORTEST_STRETCH * changes / 2 <= rows

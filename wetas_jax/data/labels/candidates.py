"""Finds the columns that look like labels, to suggest them to a user who named none.

A column looks like a label if it has a few values that the label reader accepts, and the anomalous ones are the
minority and come in stretches. The state of a valve or a pump has that shape too. So a column is called a likely label
only if its name or its values say so, and then its shape does not matter.
"""

import collections
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import marks
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import looks_like_date, words
from wetas_jax.data.columns.fleets import is_identifier, names_series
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


class _Tally:
    """Counts the values of one column, and how often each value follows each other one within a series."""

    def __init__(self) -> None:
        self.counts = collections.Counter[str]()
        self.pairs = collections.Counter[tuple[str, str]]()

    def add(self, cells: pd.Series, numbers: Numbers, keys: np.ndarray | None = None) -> bool:
        """Counts these cells, and returns whether the column can still be a label. `keys` number each cell's series."""
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        if len(distinct) > 2 * _MOST_VALUES or not (names := _spellings(pd.Series(distinct), numbers)):
            return False
        pairs = codes[:-1] * len(names) + codes[1:]
        pairs = pairs if keys is None else pairs[keys[:-1] == keys[1:]]
        for name, count in zip(names, np.bincount(codes).tolist(), strict=True):
            self.counts[name] += count
        for pair, count in enumerate(np.bincount(pairs).tolist()):
            self.pairs[names[pair // len(names)], names[pair % len(names)]] += count
        return len(self.counts) <= _MOST_VALUES


def in_files(files: Iterable[File], source: Source) -> list[Candidate]:
    """Returns the columns that every table has and that look like labels, the likeliest first.

    The files are read again for this, since the channels lack the columns of text and have their empty cells filled.
    """
    tallies: dict[str, _Tally] = {}
    for index, file in enumerate(files):
        frames = widened(file.name, open_table(file, source.dialect), source.dialect, None, None)
        key = _series_column(frames.columns, source.dialect.series_column)
        if index == 0:
            left_out = {key, *(find_name(name, frames.columns) for name in source.ignore_columns)}
            few = frames.sample.nunique() <= 2 * _MOST_VALUES
            tallies = {name: _Tally() for name in frames.columns if few[name] and name not in left_out}
        here = {name: found for name in tallies if (found := find_name(name, frames.columns))}
        for chunk in frames.chunks(set(filter(None, [key, *here.values()])), []) if here else ():
            keys = None
            if key:  # The rows of several series may be interleaved, which would break up their stretches.
                order = np.argsort(keys := pd.factorize(chunk[key])[0], kind="stable")
                chunk, keys = chunk.iloc[order], keys[order]
            if len(chunk):
                here = {name: own for name, own in here.items() if tallies[name].add(chunk[own], frames.numbers, keys)}
            if not here:
                break
        if not (tallies := {name: tallies[name] for name in here}):
            break
    return _ranked(tallies)


def _series_column(columns: Sequence[str], given: str | None) -> str | None:
    """Returns the column that names each row's series, as far as --series_column or the names of the columns say."""
    if given:
        return find_name(given, columns)
    return next((name for name in columns if names_series(name) and not name_evidence(name)), None)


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


def _ranked(tallies: Mapping[str, _Tally]) -> list[Candidate]:
    """Orders the candidates by their evidence. Among equals the last column comes first, as labels are often added."""
    found = (_candidate(name, tally) for name, tally in reversed(list(tallies.items())) if len(tally.counts) > 1)
    return sorted(filter(None, found), key=lambda one: (-one.evidence, one.needs_anomalous))


def name_evidence(name: str) -> int:
    """Returns 2 for a name that means a label, 1 for one that means trouble, and otherwise 0."""
    spaced = " ".join(words(name))
    return 2 if _NAMES_LABEL.search(spaced) else int(bool(_NAMES_TROUBLE.search(spaced)) or marks.says_normal(name))


def _candidate(name: str, tally: _Tally) -> Candidate | None:
    """Returns the column as a candidate, or None if it does not look like a label."""
    values, counts = zip(*tally.counts.most_common(), strict=True)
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
    rows = sum(tally.counts[value] for value in anomalous)
    continued = sum(count for (one, after), count in tally.pairs.items() if one in anomalous and after in anomalous)
    changes = sum(count for (one, after), count in tally.pairs.items() if (one in anomalous) != (after in anomalous))
    return changes > 0 and rows >= _SHORTEST_STRETCH * (rows - continued)

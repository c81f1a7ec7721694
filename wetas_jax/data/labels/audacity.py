"""Reads Audacity's label tracks. They have no header, and each line is a start and an end in seconds, and a text."""

import re

import pandas as pd

from wetas_jax.data import limits
from wetas_jax.data.formats import encoding
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.registry import TEXT_SUFFIXES
from wetas_jax.data.source import Dialect

# The decimals distinguish a track from a list of row numbers. The limit of eight digits before them distinguishes it
# from a list of Unix times.
_SECONDS = r"(-?\d{1,8}[.,]\d+)"
_LABEL = re.compile(rf"{_SECONDS}[\t ]+{_SECONDS}(?:[\t ]+(.*))?")


def read(file: File, dialect: Dialect) -> pd.DataFrame | None:
    """Returns a label track as a table with a row for each label, or None if the file is not a label track."""
    if file.suffix not in (*TEXT_SUFFIXES, ".lab") or file.size > limits.MAX_JSON_BYTES:
        return None
    with file.open() as stream:
        text = encoding.decoded(file, stream.read(limits.MAX_JSON_BYTES), dialect.encoding)
    labels = {}
    for number, line in enumerate(text.splitlines(), 1):
        # A line that begins with a backslash gives the frequencies of the label above it.
        if (line := line.strip("\t \ufeff\0\x1a")) and not line.startswith("\\"):
            if not (found := _LABEL.fullmatch(line)):
                return None
            labels[number] = found[1].replace(",", "."), found[2].replace(",", "."), found[3] or ""
    # Audacity writes six decimals. With two or fewer, whole numbers such as 10.0 may be row numbers.
    if not any(float(time) % 1 or len(time.partition(".")[2]) > 2 for label in labels.values() for time in label[:2]):
        return None
    # Audacity counts from the start of the recording. Other lists of two numbers are on the data's own axis.
    elapsed = "elapsed_" * all(len(start.partition(".")[2]) == 6 for start, _, _ in labels.values())
    table = pd.DataFrame(
        labels.values(), pd.Index(labels, name="line"), [f"start_{elapsed}s", f"end_{elapsed}s", "label"]
    )
    if not (elapsed or table["label"].any()):
        return None
    # Labels that only number the regions are no verdicts, so 0 does not mean normal.
    numbered = table["label"].str.isdecimal().all() and table["label"].nunique() > 2
    return table.rename(columns={"label": "number"}) if numbered else table

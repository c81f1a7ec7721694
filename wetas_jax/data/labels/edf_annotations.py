"""Reads the annotations of an EDF+ file as a list of incidents."""

from collections.abc import Sequence

import pandas as pd

from wetas_jax.data.formats import edf
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.source import Dialect

TEXT = "EDF annotation"


def are_in(files: Sequence[File]) -> bool:
    """Whether any of the files is an EDF+ file with annotations."""
    return any(len(edf.annotations(file)) for file in files if file.suffix in edf.SUFFIXES)


def read(file: File, dialect: Dialect) -> pd.DataFrame | None:
    """Returns a file's annotations as a table, or None if it is not an EDF file.

    If no annotation has a duration, that column is left out, and they are read as moments or as changes of state.
    """
    if file.suffix not in edf.SUFFIXES:
        return None
    table = edf.annotations(file).set_axis(["onset_elapsed_s", "duration_s", TEXT], axis=1).rename_axis("annotation")
    return table if table["duration_s"].any() else table.drop(columns="duration_s")

"""Defines the common form that every list of incidents is read into."""

from typing import NamedTuple

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.numbers import Numbers


class EmptyListError(InputError):
    def __init__(self, file: str) -> None:
        super().__init__(f"{file} lists no incidents.")
        self.file = file


class Listed(NamedTuple):
    """A list of incidents as a table, with the name of its file."""

    file: str
    table: pd.DataFrame  # The cells are text. The index holds line or row numbers, which several incidents may share.
    has_header: bool
    numbers: Numbers
    without_ranges: tuple[int, ...] = ()  # The lines whose cell of ranges is empty.

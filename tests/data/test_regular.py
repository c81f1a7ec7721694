"""Arrow's quick reading of regular lines, with pandas' as its oracle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import times
from wetas_jax.data.columns.reading import read_table
from wetas_jax.data.formats import delimited
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.registry import open_frames
from wetas_jax.data.source import Dialect

QUIRKS = [
    "",
    "Total,1,2,0",
    "# note",
    "{t},NA,,1",
    '{t}, "1",2,0',
    "{t},1",
    "{t},oops,2,0",
    "{t},1,2,0,9",
    '{t},"1,2,0',
]


@pytest.mark.parametrize("quirk", QUIRKS)
@pytest.mark.parametrize("zone", ["", "Z", "+02:00"])
def test_both_parsers_agree(quirk, zone, tmp_path, monkeypatch):
    rng, stamps = np.random.default_rng(0), pd.date_range("2024-03-01", periods=900, freq="s").astype(str) + zone
    lines = [f"{t},{rng.normal():.4f},{rng.integers(9)},{i % 2}" for i, t in enumerate(stamps)]
    lines[700] = quirk.format(t=stamps[700])
    (path := tmp_path / "a.csv").write_text("\n".join(["time,a,b,y", *lines]))

    def outcome():
        try:
            table = read_table("a", open_frames(File("a.csv", path), Dialect()), Dialect(), label_column="y")
        except InputError as error:
            return [str(error)]
        return [table.values, table.labels, table.times.astype(str)]

    parsed, parse = [], delimited.RegularRows._parsed
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 4000)
    monkeypatch.setattr(delimited.RegularRows, "_parsed", lambda *args: parsed.append(parse(*args)) or parsed[-1])
    quick = outcome()
    assert sum(table is not None for table in parsed) > 3
    monkeypatch.setattr(delimited.RegularRows, "_parsed", lambda *args: None)
    monkeypatch.setattr(times.TimeReader, "_add_iso_dates", lambda *args: False)
    for ours, theirs in zip(quick, outcome(), strict=True):
        assert_array_equal(ours, theirs)


def test_a_quoted_line_break_makes_no_row(tmp_path):
    """Arrow cuts its input into megabytes. Here most line breaks lie within quotes, before what looks like a row."""
    note = '"' + "\n9,9,x" * 200 + '"'
    (path := tmp_path / "a.csv").write_text("a,b,note\n" + "".join(f"{i % 7},{i % 5},{note}\n" for i in range(3000)))
    with path.open() as text:
        text.readline()
        assert sum(map(len, delimited.RegularRows(text, ",", ".", 3, [0, 1]))) == 3000

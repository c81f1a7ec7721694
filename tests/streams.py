"""Models and simulated logs for the tests of how new rows are read."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
from simulated import TINY, WINDOW, frame

from wetas_jax import Segmenter
from wetas_jax.data.formats.discovery import files_in
from wetas_jax.data.splits.scaling import fit_scaler
from wetas_jax.data.splits.windows import Windows
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.prediction_input import Files


def reader_of(dataset):
    """A model that reads new data as one trained on this dataset would. Its weights are those of another."""
    model = open_model(Path(__file__).parent / "saved_runs" / "v4" / "fast")
    scaler = fit_scaler(Windows(dataset.splits["train"], dataset.window), "train")
    return dataclasses.replace(
        model, columns=dataset.columns, window=dataset.window, reading=dataset.reading, scaler=scaler
    )


def read_path(model, root, dialect):
    """The series in a path as `predict` reads them whole, and the path of their footage."""
    with files_in(root) as found:
        files = Files(model, root, found, dialect)
        return files.read(files.sizes)[:2]


@functools.cache
def live_model():
    return Segmenter(window=WINDOW, **TINY["fast"]).fit(frame(), "alarm")


def live_variant(kind="series", trims=(0, 0), **reading):
    """The same networks, with another way to find each series' norm, to move the ends, or to read rows."""
    model, result = live_model()._model, Segmenter()
    scaler = dataclasses.replace(model.scaler, kind=kind, known={} if kind == "part" else model.scaler.known)
    decision = model.decision | {"trim_start": trims[0], "trim_end": trims[1]}
    reading = dataclasses.replace(model.reading, **reading)
    result._model = dataclasses.replace(model, scaler=scaler, decision=decision, reading=reading)
    return result


def live_log(seed, windows=14):
    """It has missing values, a code for one, a long fault, and gaps that cut faults and leave a very short piece."""
    rng, table = np.random.default_rng(seed), frame(windows, seed).drop(columns="alarm")
    table.loc[560:790, "temp °C"] += 4
    table.iloc[:, 1:] = table.iloc[:, 1:].mask(rng.random((len(table), 3)) < 0.02)
    table.loc[:2, "flow"], table.loc[333, "level"] = np.nan, -9999
    return table.drop([*range(655, 700), *range(707, 730), *range(1100, 1103)]).reset_index(drop=True)

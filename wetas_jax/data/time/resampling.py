"""The downsampling of the paper's datasets, which `predict` repeats on new files."""

import dataclasses

import numpy as np

from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Series


def select(series: Series, points: np.ndarray) -> Series:
    """Returns a series of only these points. Each of them stands for the input's rows up to the next one."""
    rows, stops = series.row_spans()
    return Series(
        series.name,
        series.values[points],
        None if series.point_labels is None else series.point_labels[points],
        times=None if series.times is None else series.times[points],
        rows=rows[points],
        row_stops=np.maximum.reduceat(stops, points),
    )


def whole_seconds(series: Series) -> Series:
    """Keeps the first row of each whole second. A series whose times are not floats is returned unchanged."""
    if series.times is None or series.times.dtype.kind != "f":
        return series
    return select(series, np.flatnonzero(np.diff(np.floor(series.times), prepend=-np.inf)))


def averaged(series: Series, factor: int) -> Series:
    """Replaces every `factor` points by their mean, which is anomalous if any of them is, so no anomaly is lost."""
    points, whole = np.arange(0, len(series), factor), len(series) // factor
    groups = series.values[: whole * factor].reshape(whole, factor, series.values.shape[1])
    sums = np.einsum("gpc->gc", groups, dtype=np.float64)  # `einsum` is four times as fast as `np.add.reduceat`.
    if whole < len(points):
        sums = np.vstack([sums, series.values[whole * factor :].sum(0, dtype=np.float64)])
    values = (sums / np.diff(points, append=len(series))[:, None]).astype(np.float32)
    labels = None if series.point_labels is None else np.logical_or.reduceat(series.point_labels, points)
    return dataclasses.replace(select(series, points), values=values, point_labels=labels)


def standardised(series: Series) -> Series:
    values = series.values.astype(np.float64)
    deviation = values.std(0)
    scaled = (values - values.mean(0)) / np.where(deviation > 0, deviation, 1)
    return dataclasses.replace(series, values=scaled.astype(np.float32))


def resample(series: Series, reading: Reading) -> Series:
    """Applies the downsampling and scaling steps that `reading` lists."""
    if reading.whole_seconds:
        series = whole_seconds(series)
    if reading.every:
        series = select(series, np.arange(0, len(series), reading.every))
    if reading.average:
        series = averaged(series, reading.average)
    return standardised(series) if reading.standardise else series

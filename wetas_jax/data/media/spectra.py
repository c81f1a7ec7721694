"""Decides which recordings are sound or vibration, and turns them into series of log-mel frames."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells import durations
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import listing
from wetas_jax.data.cells.times import joined
from wetas_jax.data.columns import clock
from wetas_jax.data.columns.table import Table, kept_columns
from wetas_jax.data.formats import samples
from wetas_jax.data.formats.frames import Frames, Origin
from wetas_jax.data.media import mel
from wetas_jax.data.reading import Spectra
from wetas_jax.data.series import Series, Standing, Timing
from wetas_jax.data.source import Source
from wetas_jax.data.time import timeline
from wetas_jax.data.time.points import PLAIN, Recipe
from wetas_jax.data.time.tidying import as_series

_LOG = logging.getLogger(__name__)
MIXED = "mel"  # The name of the one channel that mono and stereo sound has.
_SOUND_FLOOR = 1e-14  # This power per Hz is about the rounding noise of 16 bits. It stands for digital silence.
_FLOOR = 1e-30  # Other signals may be in any unit, so their floor only keeps the logarithm finite.
_SAME_RATE = 1.001  # Sampling rates that differ by less than this factor count as equal.


class Recording(NamedTuple):
    """The samples of one series, which are read only when `blocks` is called."""

    name: str
    channels: list[str]
    named: bool  # Whether the file names its channels.
    rate: float
    length: int
    blocks: Callable[[], Iterable[np.ndarray]]  # Each block is [samples, channels].
    timing: Timing
    first: float = 0.0  # The time of the first sample.
    series: Series | None = None  # The samples with their own times and labels, if they were read as a table.


def wanted(file: str, frames: Frames, source: Source, trained: Recipe | None) -> bool:
    """Whether the data should become log-mel frames, judging by its first file. `trained` is a model's recipe."""
    if trained is not None:
        return trained.reading.spectra is not None
    if source.signal_features or source.top_frequency:
        return source.signal_features != "raw"
    if frames.heading.sound_rate == np.inf:
        return False
    step = frames.heading.step
    if names := clock.clock_columns(file, frames, source.dialect, frames.columns):
        (reader := clock.time_reader(file, frames, source.dialect, names)).add(joined(frames.sample, names))
        times = next(iter(reader.readings().values())).dropna()
        unit = clock.timing(frames, source.dialect, names, reader, times).unit
        step = unit * np.ptp(seconds(times)) / (len(times) - 1) if len(times) > 1 else None
    return bool(step and _SAME_RATE / step >= frames.heading.sound_rate)


def streamed(file: str, name: str, frames: Frames, source: Source) -> Recording | None:
    """Returns a file as a recording that is read block by block, or None if it must be read as a table.

    Only a file that holds nothing but samples at a stated rate can be streamed.
    """
    heading, dialect = frames.heading, source.dialect
    if (
        not heading.step
        or source.label_column
        or any((dialect.time_column, dialect.series_column, dialect.missing_values))
        or any(dtype.kind not in "fiu" for dtype in frames.sample.dtypes)
        or clock.clock_columns(file, frames, dialect, frames.columns)
    ):
        return None
    kept = [frames.columns[index] for index in kept_columns(frames.columns, source.ignore_columns)]
    return Recording(
        name=name,
        channels=kept,
        named=frames.has_header,
        rate=1 / heading.step,
        length=frames.most_rows,
        blocks=lambda: (chunk[kept].to_numpy(np.float32) for chunk in frames.chunks(set(), kept)),
        timing=Timing(began=heading.began),
        first=heading.first,
    )


def of_series(series: Series, columns: Sequence[str], *, named: bool) -> Recording:
    """Returns a series that was read as a table as a recording, with the sampling rate that its times imply."""
    axis = timeline.seconds_of(series, 1_000_000)
    # The step is measured over many rows, since times are often rounded almost as coarsely as the step itself.
    lag = min(max(len(axis) // 4, 1), 1000)
    if not (step := np.median(axis[lag:] - axis[:-lag]) / lag if len(axis) > 1 else 0):
        raise InputError(f"{series.name} needs rising times to become log-mel frames. Pass --time_column.")
    size = samples.block_rows(len(columns))
    return Recording(
        name=series.name,
        channels=list(columns),
        named=named,
        rate=1 / float(step),
        length=len(series),
        blocks=lambda: (series.values[start : start + size] for start in range(0, len(series), size)),
        timing=series.timing,
        series=series,
    )


def to_series(
    recordings: Sequence[Recording], source: Source, trained: Recipe | None
) -> tuple[tuple[str, ...], list[Series], Spectra]:
    """Returns the columns, a series for each recording, and what a model must store to make the same frames."""
    stored = (trained and trained.reading.spectra) or _chosen(recordings, source)
    bands, channels = mel.Bands(**stored.bands), list(stored.channels)
    columns = [name for channel in channels for name in band_names(channel, bands) + _mean_name(channel, channels)]
    for one in recordings:
        if one.rate * _SAME_RATE < 2 * bands.top:
            raise InputError(
                f"{one.name} has {one.rate:,.6g} samples a second, too few for bands up to {bands.top:,.6g} Hz. "
                f"Train with --top_frequency={one.rate / 2:.6g} or less."
            )
        if bands.width * one.rate > limits.MAX_FRAME_SAMPLES:
            raise InputError(
                f"{one.name} has {one.rate:,.6g} samples a second, so a frame would exceed the limit of "
                f"{limits.MAX_FRAME_SAMPLES:,} samples. Downsample it, or train with a higher --top_frequency."
            )
    count = sum(bands.frame_count(one.length, one.rate) for one in recordings)
    limits.check_size(
        f"As log-mel frames, {recordings[0].name if len(recordings) == 1 else 'the data'}", count, len(columns)
    )
    series = [_series(one, columns, _values(one, channels, bands), bands, trained or PLAIN) for one in recordings]
    _LOG.info(
        "read %d recording(s) as log-mel frames, every %s and in %d bands up to %.6g Hz (see --signal_features)",
        *(len(series), durations.spell(bands.step), bands.number, bands.top),
    )
    return tuple(columns), series, stored


def band_names(channel: str, bands: mel.Bands) -> list[str]:
    """Returns the names of a channel's bands, each with its centre frequency."""
    centres = (np.format_float_positional(one, 4, fractional=False, trim="-") for one in bands.edges[1:-1])
    return [f"{channel} {centre} Hz" for centre in centres]


def _mean_name(channel: str, channels: list[str]) -> list[str]:
    """Returns the name of the column for a channel's mean, or no name for sound, which has no such column.

    A sensor's slowly changing mean may matter, and no band holds it.
    """
    return [] if channels == [MIXED] else [f"{channel} mean"]


def _chosen(recordings: Sequence[Recording], source: Source) -> Spectra:
    """Chooses the bands and the channels for training data, in the form that a model stores."""
    top = float(source.top_frequency or f"{min(one.rate for one in recordings) / 2:.6g}")
    if not 1e-6 <= top <= 1e12:
        raise InputError(f"The bands cannot end at {top:g} Hz. Pass a positive --top_frequency, or check the times.")
    bands = mel.Bands.up_to(top, durations.resample_step(source.dialect.resample) or np.inf)
    is_sound = all(not one.named and len(one.channels) <= 2 for one in recordings)
    return Spectra(bands._asdict(), [MIXED] if is_sound else recordings[0].channels, source.dialect.sheet)


def _places(recording: Recording, channels: list[str]) -> list[int]:
    """Returns the index of each channel in the recording, by name, or by position if one side has no names."""
    own = recording.channels
    if all(found := [find_name(name, own) for name in channels]):
        return [own.index(name or "") for name in found]
    unnamed = not recording.named or channels[0] in (MIXED, "channel1")
    if (unnamed and len(own) == len(channels)) or (channels == [MIXED] and not recording.named):
        return list(range(len(own)))
    raise InputError(
        f"{recording.name} has the channel(s) {listing(own)}, and needs {listing(channels)}. "
        "All recordings must have the same channels."
    )


def _values(recording: Recording, channels: list[str], bands: mel.Bands) -> np.ndarray:
    """Returns [frames, columns] in decibels. Stereo is mixed by its powers, since its waves could cancel."""
    places, mixed, done = _places(recording, channels), channels == [MIXED], 0
    count = bands.frame_count(recording.length, recording.rate)
    values = np.full((count, len(channels), bands.number + (not mixed)), np.nan, np.float32)
    blocks = (block[:, places] for block in recording.blocks())
    for power, means in mel.powers(blocks, recording.length, recording.rate, bands):
        own, done = values[done : done + len(power)], done + len(power)
        power = power.mean(1, keepdims=True) + _SOUND_FLOOR if mixed else power + _FLOOR
        own[..., : bands.number] = 10 * np.log10(power)
        if not mixed:
            own[..., -1] = means
        own[np.isinf(own)] = np.nan
    return values.reshape(count, -1)


def _series(recording: Recording, columns: list[str], values: np.ndarray, bands: mel.Bands, recipe: Recipe) -> Series:
    """Returns the frames as a series. Each frame stands for the samples that are nearest to its centre."""
    numbers, hop, given = np.arange(len(values)), bands.step * recording.rate, recording.series
    firsts = np.ceil((numbers - 0.5) * hop).astype(np.int64).clip(0)
    origin = Origin(firsts, np.append(firsts[1:], recording.length))
    times = pd.Index(np.round(recording.first + numbers * bands.step, 9))
    table = Table(columns, values, times=times, origin=origin, timing=recording.timing)
    if given is None or given.times is None:
        return as_series(recording.name, table, recipe)
    centres, (rows, stops) = np.round(numbers * hop).astype(np.int64), given.row_spans()
    table.times, table.timing = given.times[centres], given.timing._replace(grid=None)
    table.origin = Origin(np.minimum.reduceat(rows, firsts), np.maximum.reduceat(stops, firsts))
    table.labels = None if given.point_labels is None else np.logical_or.reduceat(given.point_labels, firsts)
    table.unknown = np.logical_or.reduceat(given.stands(Standing.UNKNOWN), firsts)
    return as_series(recording.name, table, recipe)

"""Reads the signals and the annotations of EDF and EDF+ files, with edfio."""

import contextlib
import logging
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.base.extras import optional
from wetas_jax.data import limits
from wetas_jax.data.cells.names import tidy_name
from wetas_jax.data.cells.text import listing
from wetas_jax.data.formats import samples
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Heading, Typed
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
SUFFIXES = (".edf",)
ANNOTATION = "EDF annotation"  # The name of the column that holds the text of each annotation.
# Only from this rate in Hz on is an EDF signal taken for sound. EEG and ECG are often sampled at 1 or 2 kHz, and their
# waveforms must be kept.
_SOUND_RATE = 4000.0
_RECORDS_FIELD = slice(236, 244)  # The bytes of the header that count the data records.


def open_edf(file: File, dialect: Dialect) -> Typed:
    with _opened(file) as edf:
        if not (signals := _named(edf.signals)):
            raise InputError(f"{file.name} holds annotations and no signals. Pass it as --labels.")
        width, seconds = max(one.samples_per_data_record for one in signals.values()), edf.data_record_duration
        if not 1e-9 < seconds < 1e9 or min(one.samples_per_data_record for one in signals.values()) < 1:
            raise ValueError("its header gives no sampling rate")
        limits.check_size(file.name, rows := width * edf.num_data_records, len(signals))
        onsets = _record_onsets(file.path) if edf.reserved.startswith("EDF+D") and not edf.is_continuous else None
        began = None
        with contextlib.suppress(ValueError, OverflowError):  # The date may have been removed to hide the patient.
            began = pd.Timestamp.combine(edf.startdate, edf.starttime)
    if slow := [name for name, one in signals.items() if one.samples_per_data_record < width]:
        _LOG.info("%s: repeated each sample of %s, to the rate of the fastest signal", file.name, listing(slow))

    def _blocks(signal: Any, records: int, step: int) -> Iterator[np.ndarray]:
        for first in range(0, records, step):
            yield signal.get_data_slice(first * seconds, min(first + step, records) * seconds)

    def _read() -> Iterator[pd.DataFrame]:
        with _opened(file) as edf:
            step, done = 1 + samples.block_rows(len(signals)) // width, 0
            streams = {
                name: samples.Signal(_blocks(one, edf.num_data_records, step), one.samples_per_data_record / width)
                for name, one in _named(edf.signals).items()
            }
            for chunk in samples.side_by_side(streams, rows):
                if onsets is not None:
                    records, within = np.divmod(np.arange(done, done := done + len(chunk)), width)
                    chunk.insert(0, "time (s)", onsets[records] + within * seconds / width)
                yield chunk

    heading = Heading(step=seconds / width, began=began, sound_rate=_SOUND_RATE)
    return Typed(file.name, rows, _read, dialect, heading=heading)


def annotations(file: File, dialect: Dialect) -> pd.DataFrame | None:
    """Returns a file's annotations as a list of incidents, or None if it is not an EDF file.

    If no annotation has a duration, that column is left out, and they are read as moments or as changes of state.
    """
    if file.suffix not in SUFFIXES:
        return None
    with _opened(file) as edf:
        table = pd.DataFrame(list(edf.annotations), columns=["onset_elapsed_s", "duration_s", ANNOTATION])
    return (table if table["duration_s"].any() else table.drop(columns="duration_s")).rename_axis("annotation")


def are_annotated(files: Sequence[File]) -> bool:
    """Whether any of the files is an EDF+ file with annotations."""
    return any(table is not None and len(table) for table in (annotations(file, Dialect()) for file in files))


@contextlib.contextmanager
def _opened(file: File) -> Iterator[Any]:
    edfio = optional("edfio", "signals", file.name)
    with samples.parsed(file, "EDF") as path:
        with path.open("rb") as stream:
            head = stream.read(256)
        if head[:8].strip() != b"0":
            raise ValueError("it does not begin with an EDF header")
        with warnings.catch_warnings(action="ignore"):  # edfio only warns of the damage that is refused below.
            edf = edfio.read_edf(path, lazy_load_data=True, header_encoding="latin-1")
        # A recorder that is still running writes -1 as the number of records, which passes this check.
        if (promised := int(head[_RECORDS_FIELD])) > edf.num_data_records:
            raise ValueError(f"it breaks off after {edf.num_data_records:,} of its {promised:,} data records")
        yield edf


def _named(signals: tuple[Any, ...]) -> dict[str, Any]:
    """Returns the signals by label. An empty or repeated label gets its signal's number added."""
    named: dict[str, Any] = {}
    for number, signal in enumerate(signals, 1):
        label = tidy_name(signal.label)
        named[f"{label} ({number})".strip() if label in named or not label else label] = signal
    return named


def _record_onsets(path: Path) -> np.ndarray:
    """Returns the start of each data record, in seconds from the first. edfio tells only whether there are gaps."""
    with path.open("rb") as stream:
        count = int(stream.read(256)[252:])
        fields = stream.read(256 * count)
    labels = [fields[16 * i : 16 * i + 16].strip() for i in range(count)]
    sizes = [2 * int(fields[216 * count + 8 * i :][:8]) for i in range(count)]
    first = sum(sizes[: (place := labels.index(b"EDF Annotations"))])
    data = np.memmap(path, np.uint8, "r", 256 * (count + 1))
    records = data[: len(data) - len(data) % sum(sizes)].reshape(-1, sum(sizes))
    onsets = np.array([float(bytes(cell).partition(b"\x14")[0]) for cell in records[:, first : first + sizes[place]]])
    return onsets - onsets[0]

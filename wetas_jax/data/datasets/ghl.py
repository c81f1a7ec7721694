"""The Gasoil Heating Loop (Filonov et al., 2016), from the original files or either mirror."""

import concurrent.futures
import dataclasses
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns.reading import read_table
from wetas_jax.data.columns.table import Table
from wetas_jax.data.download import Remote
from wetas_jax.data.formats.discovery import File, files_in
from wetas_jax.data.formats.registry import TABLE_SUFFIXES, open_frames
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Dataset, Series
from wetas_jax.data.source import Dialect
from wetas_jax.data.splits import splitting
from wetas_jax.data.time.resampling import averaged, whole_seconds
from wetas_jax.data.time.tidying import as_series

_LOG = logging.getLogger(__name__)
WINDOW = 1000
ORIGIN = "https://kas.pr/ics-research/dataset_ghl_1"
_ADDRESSES = (
    ORIGIN,
    "https://my.hidrive.com/api/sharelink/download?id=Zkimg1vS",
    "https://www.thedatum.org/datasets/TSB-AD-M.zip",
)
# The columns of an original file, after its column of times.
COLUMNS = (
    "RT_level_ini RT_temperature.T HT_temperature.T RT_level DANGER out_valve_act dT_rand inv_valve_act limiter.y "
    "inj_valve_act Relaxing.active FAULT boundary.m_flow_in dir_valve_act dt_rand C_level C_temperature.T heater_act "
    "ATTACK HT_level limiter1.y dL_rand"
).split()
FLAGS = ("DANGER", "FAULT", "ATTACK")
VARIABLES = tuple(name for name in COLUMNS if name not in FLAGS)
FILES = 48
CROPS = 10  # The number of windows that are cut from each file.
FACTOR = 50  # The seconds that are averaged into one point.
READING = Reading(whole_seconds=True, average=FACTOR)

_MIRRORED_VARIABLES = 16  # The TimeEval mirror has this many, which is the fewest of any source.
_LABELS = ("DANGER", "is_anomaly", "Label")
_NOT_CHANNELS = ("time", "timestamp", "danger", "fault", "attack", "is_anomaly", "label", "unnamed: 0")


def wanted(name: str) -> bool:
    """Returns whether to read a file. The anomaly-free training file and TSB-AD's other datasets are left out."""
    base = name.rpartition("/")[2]
    other = re.match(r"\d+_(?!GHL_)\w+_id_\d+_", base)
    return not (other or base.startswith("train") or ".train." in base)


def check(archive: Path) -> None:
    """Raises InputError unless a downloaded archive can be read as GHL."""
    with files_in(archive, wanted) as files:
        count = len(read(files, Dialect()).columns)
    if count < _MIRRORED_VARIABLES:
        raise InputError(f"Its tables have {count} variable(s), and GHL has {len(VARIABLES)}.")


MIRRORS = [[Remote("ghl.zip", address, check=check)] for address in _ADDRESSES]


def note_shortfall(dataset: Dataset) -> None:
    """Warns if the dataset has fewer variables or attack files than the paper's, as either mirror does."""
    remedy = f"Figures are not comparable with the paper's. Get the original from {ORIGIN}, and pass --data=PATH."
    if (count := len(dataset.columns)) < len(VARIABLES):
        source = ", as the TimeEval mirror does" * (count == _MIRRORED_VARIABLES)
        _LOG.warning("This copy of GHL has %d of the %d variables%s. %s", count, len(VARIABLES), source, remedy)
    # Series in the authors' layout are not named after their attack files, so those cannot be counted.
    files = sum(one.name.endswith("#0") for split in dataset.splits.values() for one in split)
    if 0 < files < FILES:
        _LOG.warning("This copy of GHL has %d of the %d attack files. %s", files, FILES, remedy)


def read(files: Sequence[File], dialect: Dialect) -> Dataset:
    tables = [file for file in files if file.suffix in TABLE_SUFFIXES]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda file: _read_crops(file, dialect), tables))
    attacks = [(file, *result) for file, result in zip(tables, results, strict=True) if result]
    if len(attacks) < 3:
        raise InputError(
            f"Found {len(attacks)} GHL attack file(s), and each split needs one. They are tables with a column "
            f"{' or '.join(_LABELS)}; get them from {ORIGIN}."
        )
    first, columns, _ = attacks[0]
    for file, others, _ in attacks:
        if others != columns:
            differing = listing(sorted({*others} ^ {*columns}))
            raise InputError(
                f"{file.name} and {first.name} differ in the columns {differing}. Use files of one source."
            )
    return assemble("ghl", columns, [crops for _, _, crops in attacks])


def assemble(name: str, columns: tuple[str, ...], files: Sequence[list[Series]]) -> Dataset:
    """Deals the files' crops into splits. Crops of one file overlap, so each file stays within one split."""
    hands = splitting.deal(files, splitting.SHARES)
    splits = {split: [crop for crops in hand for crop in crops] for split, hand in hands.items()}
    return Dataset(name, columns, WINDOW, splits, READING)


def crops(series: Series) -> list[Series]:
    """Returns ten crops of 50,000 seconds at fixed random places, each averaged down to one window."""
    length = min(WINDOW * FACTOR, len(series))
    starts = np.random.default_rng(list(series.name.encode(errors="replace"))).integers(
        len(series) - length + 1, size=CROPS
    )
    return [
        dataclasses.replace(averaged(series.cut(start, start + length), FACTOR), name=f"{series.name}#{number}")
        for number, start in enumerate(sorted(starts.tolist()))
    ]


def _read_crops(file: File, dialect: Dialect) -> tuple[tuple[str, ...], list[Series]] | None:
    frames = open_frames(file, dialect)
    label = next((found for name in _LABELS if (found := find_name(name, frames.columns))), None)
    if label is None:
        _LOG.info("%s has no column %s and was left out.", file.name, " or ".join(_LABELS))
        return None
    # Names must match exactly, because dT_rand and dt_rand are different variables.
    others = [name for name in frames.columns if name.lower() not in _NOT_CHANNELS and name not in VARIABLES]
    known = [name for name in VARIABLES if name in frames.columns]
    columns = tuple(known if len(known) > len(others) else known + others)
    table = read_table(file.name, frames, dialect, label_column=label, channels=columns)
    series = as_series(file.series_name.rpartition("/")[2], Table(table.columns, table.values, table.labels))
    return columns, crops(whole_seconds(dataclasses.replace(series, times=table.times)))

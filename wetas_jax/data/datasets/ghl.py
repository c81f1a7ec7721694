"""The Gasoil Heating Loop (Filonov et al., 2016), from the original files or either mirror."""

import concurrent.futures
import dataclasses
import logging
import re
from collections.abc import Sequence

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data import splitting
from wetas_jax.data.download import Remote
from wetas_jax.data.files.cells import find_name, listing
from wetas_jax.data.files.discovery import File
from wetas_jax.data.files.frames import TABLE_SUFFIXES, open_frames
from wetas_jax.data.files.tables import read_table
from wetas_jax.data.resampling import averaged, whole_seconds
from wetas_jax.data.series import Dataset, Series
from wetas_jax.data.source import Dialect
from wetas_jax.data.tidying import fill_missing

_LOG = logging.getLogger(__name__)
WINDOW = 1000
ORIGIN = "https://kas.pr/ics-research/dataset_ghl_1"
MIRRORS = [
    [Remote("ghl.zip", ORIGIN)],
    [Remote("ghl.zip", "https://my.hidrive.com/api/sharelink/download?id=Zkimg1vS")],
    [Remote("ghl.zip", "https://www.thedatum.org/datasets/TSB-AD-M.zip")],
]
VARIABLES = (
    *("RT_level_ini", "RT_temperature.T", "HT_temperature.T", "RT_level", "out_valve_act", "dT_rand"),
    *(
        "inv_valve_act",
        "limiter.y",
        "inj_valve_act",
        "Relaxing.active",
        "boundary.m_flow_in",
        "dir_valve_act",
    ),
    *("dt_rand", "C_level", "C_temperature.T", "heater_act", "HT_level", "limiter1.y", "dL_rand"),
)
CROPS, FACTOR = 10, 50
READING = {"whole_seconds": True, "average": FACTOR}

_LABELS = ("DANGER", "is_anomaly", "Label")
_NOT_CHANNELS = ("time", "timestamp", "danger", "fault", "attack", "is_anomaly", "label", "unnamed: 0")


def wanted(name: str) -> bool:
    """Not the anomaly-free training file, nor the other datasets of TSB-AD."""
    base = name.rpartition("/")[2]
    other = re.match(r"\d+_(?!GHL_)\w+_id_\d+_", base)
    return not (other or base.startswith("train") or ".train." in base)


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
    """Crops of one file overlap, so each file stays within one split."""
    hands = splitting.deal(files, splitting.SHARES)
    splits = {split: [crop for crops in hand for crop in crops] for split, hand in hands.items()}
    return Dataset(name, columns, WINDOW, splits, dict(READING))


def crops(series: Series) -> list[Series]:
    """Ten crops of 50,000 seconds at fixed random places, each averaged down to one instance."""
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
        _LOG.info("%s has no column %s and was left out", file.name, " or ".join(_LABELS))
        return None
    # Exact names: dT_rand and dt_rand are different variables.
    others = [name for name in frames.columns if name.lower() not in _NOT_CHANNELS and name not in VARIABLES]
    known = [name for name in VARIABLES if name in frames.columns]
    columns = tuple(known if len(known) > len(others) else known + others)
    table = read_table(file.name, frames, dialect, label_column=label, channels=columns)
    fill_missing(file.name, table)
    series = Series(file.series_name.rpartition("/")[2], table.values, table.labels, times=table.times)
    return columns, crops(whole_seconds(series))

"""The table of formats. To add one, write a function that opens a file as `Frames`, and list it here."""

import re
from collections.abc import Callable

from wetas_jax.base.errors import InputError
from wetas_jax.data.formats import arrays, edf, encoding, labview, parquet, records, sound, tdms, workbooks
from wetas_jax.data.formats.delimited import Delimited
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Frames
from wetas_jax.data.source import Dialect


def _open_text(file: File, dialect: Dialect) -> Frames:
    return labview.open_lvm(file, dialect) if labview.is_measurement_file(file) else Delimited(file, dialect)


TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat")
FORMATS: dict[tuple[str, ...], Callable[[File, Dialect], Frames]] = {
    TEXT_SUFFIXES: _open_text,
    (".parquet", ".pq"): parquet.open_parquet,
    (".npy",): arrays.open_npy,
    (".npz",): arrays.open_npz,
    records.JSON_SUFFIXES: records.open_json,
    workbooks.WORKBOOK_SUFFIXES: workbooks.open_workbook,
}
RECORDINGS: dict[tuple[str, ...], Callable[[File, Dialect], Frames]] = {
    sound.SUFFIXES: sound.open_sound,
    edf.SUFFIXES: edf.open_edf,
    tdms.SUFFIXES: tdms.open_tdms,
    labview.SUFFIXES: labview.open_lvm,
}
RECORDING_SUFFIXES = tuple(suffix for suffixes in RECORDINGS for suffix in suffixes)
TABLE_SUFFIXES = (*TEXT_SUFFIXES, ".parquet", ".pq", ".npy", ".npz")
_NOT_READ = (".ods", ".xlsb", ".pkl", ".h5", ".mat")
# Documents, pictures, programs and settings, which lie beside data without being any.
_NO_DATA = set(
    "md rst pdf htm html doc docx odt ppt pptx rtf tex png jpg jpeg gif svg bmp tif tiff webp py pyc ipynb r m sh bat "
    "ps1 js sql ini cfg conf toml yaml yml lock md5 sha256 crc state url lnk".split()
)
_BOOKKEEPING = re.compile(r"(^|/)(_[^/.]*|thumbs\.db|makefile|\w*sums?(\.txt)?)$", re.IGNORECASE)  # Such as _SUCCESS.


def holds_no_data(file: File) -> bool:
    """Whether a file in a folder is known to be no table. Any other is read, or refused."""
    return file.suffix[1:] in _NO_DATA or bool(_BOOKKEEPING.search(file.name)) or (file.path.exists() and not file.size)


def open_frames(file: File, dialect: Dialect) -> Frames:
    """Opens a file by its suffix. A file with an unknown suffix is tried as delimited text."""
    if file.suffix in _NOT_READ:
        raise InputError(f"{file.name}: {file.suffix} files are not read. Save it as CSV, .xlsx, Parquet or .npy.")
    dialect = encoding.with_usual(file, dialect)
    openers = (opener for suffixes, opener in (FORMATS | RECORDINGS).items() if file.suffix in suffixes)
    return next(openers, _open_text)(file, dialect)

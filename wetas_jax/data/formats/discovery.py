"""Finds the files in a path: a file, a folder or an archive."""

import bz2
import collections
import contextlib
import fnmatch
import glob
import gzip
import hashlib
import io
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.source import Dialect

_COMPRESSION: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_ARCHIVES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
_NOT_DATA = re.compile(r"(^|/)(\.|~\$|__MACOSX/)|(^|/)(readme|licen[cs]e|notes)(\.(txt|md))?$", re.IGNORECASE)
_ROTATED = re.compile(r"(\.[A-Za-z]\w{1,6})[.-]\d[\d.-]*$")  # As in log.csv.1 or log.csv-20250310.
# These two tables give the suffix of a stream's compression, and of its format, from its first bytes.
_PACKED = {rb"\x1f\x8b": ".gz", rb"BZh\d1AY": ".bz2", rb"\xfd7zXZ": ".xz"}
_FORMATS = {b"PAR1": ".parquet", rb"\x93NUMPY": ".npy", rb"PK\x03\x04": ".xlsx", rb"\xd0\xcf": ".xls"}
_FORMATS |= {rb"(\xef\xbb\xbf)?\s*(\{|\[\s*[\[{])": ".json"}
_FORMATS |= {rb"(?s)(RIFF|RF64)....WAVE": ".wav", b"fLaC": ".flac", b"TDSm": ".tdms", rb"0 {7}[^\n]{56}": ".edf"}
READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


class File(NamedTuple):
    """One input file, which may be compressed."""

    name: str  # The file's path relative to the one that the user gave, with forward slashes.
    path: Path
    content: bytes | None = None  # If set, these uncompressed bytes are read in place of the file at `path`.
    members: tuple["File", ...] = ()  # If set, this stands for several files that are parts of one table.

    @property
    def compressed(self) -> bool:
        return self.path.suffix.lower() in _COMPRESSION

    @property
    def _plain(self) -> PurePosixPath:
        name = str(PurePosixPath(self.name).with_suffix("")) if self.compressed else self.name
        return PurePosixPath(_ROTATED.sub(r"\1", name))

    @property
    def suffix(self) -> str:
        """The suffix of the format, ignoring compression and rotation: .csv for log.csv.2.gz."""
        return self._plain.suffix.lower()

    @property
    def series_name(self) -> str:
        return str(self._plain.with_suffix(""))

    @property
    def folders(self) -> tuple[str, ...]:
        return tuple(part.lower() for part in self._plain.parent.parts)

    @property
    def size(self) -> int:
        if self.members:
            return sum(one.size for one in self.members)
        return self.path.stat().st_size if self.content is None else len(self.content)

    def read(self, limit: int, remedy: str) -> bytes:
        """Returns the whole content, decompressed. Beyond `limit` bytes, it raises an error that ends in `remedy`."""
        with self.open() as stream:
            if self.size > limit or len(content := stream.read(limit + 1 if self.compressed else -1)) > limit:
                raise InputError(f"{self.name} is larger than the limit of {limit >> 20} MiB for its format. {remedy}")
        return content

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        opener = _COMPRESSION.get(self.path.suffix.lower(), open)
        try:
            with opener(self.path, "rb") if self.content is None else io.BytesIO(self.content) as stream:
                yield stream
        except READ_ERRORS as error:
            raise InputError(f"Cannot read {self.name}: {getattr(error, 'strerror', None) or error}.") from error


@contextlib.contextmanager
def files_in(root: Path, wanted: Callable[[str], bool] = lambda name: True) -> Iterator[list[File]]:
    """Yields the list of wanted files under `root`, in natural order. Archives stay unpacked until the block ends."""
    with tempfile.TemporaryDirectory(prefix="wetas-") as scratch:
        found = []
        for number, file in enumerate(_walk(root)):
            if file.name.lower().endswith(_ARCHIVES):
                prefix = file.name.rpartition(".")[0].removesuffix(".tar") + "/" if root.is_dir() else ""
                found += _unpack(file, prefix, Path(scratch) / str(number), wanted)
            elif wanted(file.name) or not root.is_dir():
                found.append(file)
        yield sorted(found, key=lambda file: natural_order(file.name))


@contextlib.contextmanager
def spooled(stream: IO[bytes], name: str) -> Iterator[Path]:
    """Copies a stream to a temporary file and yields its path. The suffix is chosen from the stream's first bytes."""
    with tempfile.TemporaryDirectory(prefix="wetas-") as scratch:
        path = Path(scratch, name)
        try:
            with path.open("wb") as file:
                while (block := stream.read(1 << 20)) and file.tell() <= limits.MAX_UNPACKED_BYTES:
                    file.write(block)
        except OSError as error:
            raise InputError(f"Cannot copy {name} to {scratch}: {error.strerror}. Pass a file.") from error
        if block:
            raise InputError(
                f"{name} is longer than the limit of {limits.MAX_UNPACKED_BYTES >> 30} GiB. Pass one part at a time."
            )
        packing = _suffix(File(name, path), _PACKED)
        path = path.rename(path.with_name(name + packing))
        yield path.rename(path.with_name(name + (_suffix(File(name, path), _FORMATS) or ".csv") + packing))


def _suffix(file: File, patterns: dict[bytes, str]) -> str:
    with file.open() as stream:
        head = stream.read(64)
    return next((suffix for pattern, suffix in patterns.items() if re.match(pattern, head)), "")


def by_name(files: Sequence[File]) -> dict[str, File]:
    """Returns the files by the names of their series.

    A series is named by its file's path. The suffixes are kept only if two paths differ in nothing else.
    """
    counts = collections.Counter(file.series_name for file in files)
    return {file.series_name if counts[file.series_name] == 1 else file.name: file for file in files}


def not_ignored(files: Sequence[File], dialect: Dialect) -> list[File]:
    """Returns the files that --ignore_files leaves. A pattern may match a file's path from any of its folders on."""
    patterns = [one.strip("/ ") for one in (dialect.ignore_files or "").split(",") if one.strip("/ ")]
    patterns = [f"*/{spelled}{rest}" for one in patterns for spelled in (one, glob.escape(one)) for rest in ("", "/*")]
    return [file for file in files if not any(fnmatch.fnmatch(f"/{file.name}", pattern) for pattern in patterns)]


def holds_files(path: Path) -> bool:
    return path.is_dir() or path.name.lower().endswith(_ARCHIVES)


def stamp(root: Path) -> str:
    """Returns a digest of the paths, sizes and modification times under `root`, which changes when a file does."""
    facts = sorted((str(f.path.resolve()), f.path.stat().st_size, f.path.stat().st_mtime_ns) for f in _walk(root))
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:24]


def natural_order(name: str) -> list[Any]:
    """Returns a sort key that puts frame2 before frame10."""
    return [
        *((int(part),) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))),
        (-1, name),
    ]


def _walk(root: Path) -> Iterator[File]:
    """Yields the files under `root`, except hidden files, notes such as a README, and the folders of runs."""
    if not root.is_dir():
        yield File(root.name, root)
        return
    seen = set()
    for folder, subfolders, names in os.walk(root, onerror=_unreadable, followlinks=True):
        is_run = run_files.CONFIG in names and (run_files.CHECKPOINTS in subfolders or run_files.LOCK in names)
        if is_run or (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders.sort()
        for path in (Path(folder, name) for name in names):
            name = path.relative_to(root).as_posix()
            # A broken link is not passed over.
            if (path.is_file() or not path.exists()) and not _NOT_DATA.search(name):
                yield File(name, path)


def _unreadable(error: OSError) -> None:
    raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from error


def _unpack(archive: File, prefix: str, folder: Path, wanted: Callable[[str], bool]) -> list[File]:
    """Unpacks the wanted files of an archive into `folder`, and returns them.

    Only regular members are copied, and they go to numbered files, so no name or link in an archive can choose a path.
    """
    folder.mkdir()
    room = min(limits.MAX_UNPACKED_BYTES, shutil.disk_usage(folder).free)
    files: list[File] = []
    try:
        for name, size, open_member in _members(archive.path):
            parts = PurePosixPath(name.replace("\\", "/")).parts
            if ".." in parts or parts[:1] == ("/",):
                raise InputError(f"{archive.name} holds {name!r}, which points outside the archive. It was not used.")
            name = "/".join(parts)
            if _NOT_DATA.search(name) or not wanted(prefix + name):
                continue
            if (room := room - size) < 0:
                raise InputError(
                    f"{archive.name} unpacks to more than {limits.MAX_UNPACKED_BYTES >> 30} GiB or than the "
                    "temporary folder holds. Unpack the files you need, and pass their folder."
                )
            files.append(File(prefix + name, folder / f"{len(files)}{PurePosixPath(name).suffix}"))
            with open_member() as source, files[-1].path.open("wb") as target:
                shutil.copyfileobj(source, target)
    except (*READ_ERRORS, RuntimeError) as error:  # zipfile raises RuntimeError for a password.
        raise InputError(f"Cannot unpack {archive.name}: {str(error).splitlines()[0]}. Fetch it again.") from error
    return files


def _members(path: Path) -> Iterator[tuple[str, int, Callable[[], Any]]]:
    """Yields the name and the size of each regular file in a zip or tar archive, and a function that opens it."""
    if not tarfile.is_tarfile(path):
        with zipfile.ZipFile(path) as zipped:
            for info in zipped.infolist():
                if not info.is_dir():
                    yield info.filename, info.file_size, lambda info=info: zipped.open(info)  # type: ignore[misc]
    else:
        with tarfile.open(path) as tarred:
            for member in tarred:
                if member.isfile():
                    yield member.name, member.size, lambda member=member: tarred.extractfile(member)  # type: ignore[misc]

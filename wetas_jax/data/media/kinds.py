"""Decides which of the files in a path are the data: its tables, its recordings or its videos."""

import logging
from collections.abc import Sequence
from pathlib import Path

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.text import listing
from wetas_jax.data.formats.discovery import File, by_name
from wetas_jax.data.formats.registry import OFFICE_SUFFIXES, RECORDING_SUFFIXES, TABLE_SUFFIXES
from wetas_jax.data.media import video
from wetas_jax.data.source import Source

_LOG = logging.getLogger(__name__)
# Tables that have at most this share of the bytes of the recordings are taken for notes on those recordings.
_NOTES = 0.02


def data_files(root: Path, files: Sequence[File], source: Source) -> tuple[dict[str, File], dict[str, list[File]]]:
    """Returns the tables or recordings, and the clips of video, by their series' names. One of the two is empty."""
    files = [file for file in files if not _holds_labels(file, root, source)]
    tables, office, recordings = (
        [file for file in files if file.suffix in kind]
        for kind in (TABLE_SUFFIXES, OFFICE_SUFFIXES, RECORDING_SUFFIXES)
    )
    clips = video.clips(files, root.resolve().name)
    videos = [clip[0].name for clip in clips.values() if video.is_file(clip)]
    has_other_data = tables or (recordings and (source.signal_features or not videos))
    if clips and (source.video_features or source.resnet_weights or not has_other_data):
        return {}, clips
    if videos:
        _LOG.warning(
            "Beside other data, videos are not read: %s. To train on them, pass --video_features.", listing(videos)
        )
    if recordings and (source.signal_features or _size(tables) <= _NOTES * _size(recordings)):
        if tables or office:
            _LOG.warning("Beside recordings, tables are not read: %s.", listing(file.name for file in tables + office))
        return by_name(recordings), {}
    if recordings:
        names = listing(file.name for file in recordings)
        _LOG.warning("Beside tables, recordings are not read: %s. To train on them, pass --signal_features.", names)
    if tables and office:
        _LOG.warning(
            "Beside other tables, workbooks and .json files are not read: %s.", listing(f.name for f in office)
        )
    if not (tables := tables or office or [file for file in files if file.path == root]):
        kinds = ", ".join((*TABLE_SUFFIXES, *OFFICE_SUFFIXES, *RECORDING_SUFFIXES))
        raise InputError(f"Found no data in {root}. Data can be {kinds}, video files or frames.")
    return by_name(tables), {}


def _size(files: Sequence[File]) -> int:
    return sum(file.size for file in files)


def _holds_labels(file: File, root: Path, source: Source) -> bool:
    """Whether a file is one of the source's lists of labels, and so is not data.

    A workbook or a recording that is itself the --data may hold both the data and its labels.
    """
    lists, path = (
        {Path(one).expanduser().resolve() for one in (source.labels, source.reviewed) if one},
        file.path.resolve(),
    )
    if file.suffix in (*RECORDING_SUFFIXES, *video.VIDEO_SUFFIXES, *video.FRAME_SUFFIXES):
        return path.parent in lists - {root.resolve(), *root.resolve().parents} or (path in lists and file.path != root)
    return bool(lists & {path, *path.parents}) and not (file.suffix in OFFICE_SUFFIXES and file.path == root)

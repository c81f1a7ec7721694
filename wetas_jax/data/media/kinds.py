"""Decides which of the files in a path are the data: its tables and recordings, or its videos."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns.joining import whole_tables
from wetas_jax.data.formats import records, sound
from wetas_jax.data.formats.discovery import File, by_name, not_ignored
from wetas_jax.data.formats.registry import RECORDING_SUFFIXES, holds_no_data
from wetas_jax.data.media import video
from wetas_jax.data.source import Source

_LOG = logging.getLogger(__name__)


def data_files(root: Path, files: Sequence[File], source: Source) -> tuple[dict[str, File], dict[str, list[File]]]:
    """Returns the tables or recordings, and the clips of video, by their series' names. One of the two is empty.

    Every file that could hold data is among them, unless a flag has chosen another kind of data.
    """
    files = [file for file in not_ignored(files, source.dialect) if not _holds_labels(file, root, source)]
    clips = video.clips(files, title := File(root.resolve().name, root).series_name)
    videos = [file for file in files if file.suffix in video.VIDEO_SUFFIXES]
    others = [file for file in files if file.suffix not in (*video.VIDEO_SUFFIXES, *video.FRAME_SUFFIXES)]
    tables = [file for file in others if file.path == root or not (holds_no_data(file) or records.is_one_record(file))]
    if clips and (source.video_features or source.resnet_weights or not tables):
        return {}, clips
    recordings = [file for file in tables if file.suffix in RECORDING_SUFFIXES]
    sounds = [file for file in recordings if file.suffix in sound.SUFFIXES]
    tables = recordings if recordings and source.signal_features else tables
    if not tables:
        raise InputError(f"Found no data in {root}. Data can be tables, recordings, video files or frames.")
    if (apart := videos or sounds * (len(sounds) < len(tables))) and not source.signal_features:
        raise InputError(
            f"{root} holds {listing(file.name for file in apart[:3])} beside other data, such as "
            f"{next(file.name for file in tables if file not in apart)!r}. Choose a kind with --video_features or "
            f"--signal_features, or leave one out, as in --ignore_files='*{apart[0].suffix}'."
        )
    if left_out := {file.name for file in others + videos} - {file.name for file in tables}:
        _LOG.info("left out file(s) that hold no such data: %s", listing(sorted(left_out)))
    return by_name(tables) if recordings else whole_tables(by_name(tables), source.dialect, title), {}


def _holds_labels(file: File, root: Path, source: Source) -> bool:
    """Whether a file is one of the source's lists of labels, and so is not data.

    A workbook or a recording that is itself the --data may hold both the data and its labels.
    """
    lists = {Path(one).expanduser().resolve() for one in (source.labels, source.reviewed) if one}
    path = file.path.resolve()
    if file.suffix in (*RECORDING_SUFFIXES, *video.VIDEO_SUFFIXES, *video.FRAME_SUFFIXES):
        return path.parent in lists - {root.resolve(), *root.resolve().parents} or (path in lists and file.path != root)
    return bool(lists & {path, *path.parents}) and not (re.match(r"\.(xls|json$)", file.suffix) and file.path == root)

"""Reads Label Studio's exports as JSON, JSON-MIN, CSV and TSV. Each row is a task, whose regions are JSON in a cell."""

import json
import logging
import re
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.formats.records import whole_characters
from wetas_jax.data.series import Series

_LOG = logging.getLogger(__name__)
SKIPPED = "skipped task"
_UNCONFIRMED = re.compile(r"(.*\.)?(predictions?|drafts)(\..*)?")
_EPOCHS = 1e8  # If the data has dates, a number below this counts rows and is not a Unix time.


def is_task(content: Any) -> bool:
    """Whether a file's JSON is a single task, or a single annotation as cloud storage holds it."""
    return isinstance(content, dict) and (
        ("data" in content and bool({"annotations", "completions"} & content.keys()))
        or {"result", "task"} <= content.keys()
    )


def regions(file: str, tasks: pd.DataFrame, series: Sequence[Series]) -> pd.DataFrame | None:
    """Returns a row for each label of each region, or None if the table is not an export of Label Studio.

    A task without regions gets one empty row. That row has the column `SKIPPED` if nobody has judged the task.
    """
    nested = [name for name in tasks if not _UNCONFIRMED.fullmatch(name) and tasks[name].str.match(r"\s*\[\s*\{").any()]
    try:
        found = [
            [region for name in nested for region in _regions(_parsed(task[name]))]
            for _, task in tasks[nested].iterrows()
        ]
    except RecursionError:
        raise InputError(f"{file} is nested too deeply.") from None
    if not any(found):
        if {"annotations", "completions"} & set(tasks) and any(name.startswith("data.") for name in tasks):
            raise InputError(f"{file} is an export of Label Studio without regions in time. Submit some annotations.")
        return None
    skipped = [not own and _is_skipped(task) for own, (_, task) in zip(found, tasks.iterrows(), strict=True)]
    if empty := sum(not own for own in found):
        message = "%s: %d task(s) have no region. Those count as normal, but the %d that were skipped as unknown"
        _LOG.info(message, file, empty, sum(skipped))
    rows = [_row(region, label, series) for own in found for region in own or [{}] for label in _labels(region)]
    places = [place for place, own in enumerate(found) for region in own or [{}] for _ in _labels(region)]
    table = pd.DataFrame(rows, tasks.index[places], dtype="string")
    if len(table.columns) > 3:
        raise InputError(f"{file} mixes regions in seconds, frames and times. Export each kind of data by itself.")
    if (names := _file_names(tasks.drop(columns=nested), series)) is None:
        if len(tasks) > 1 and len(series) > 1:
            raise InputError(f"{file} does not name the file of each task, so its regions fit no series.")
    elif names.nunique() > 1 or len(series) > 1:  # The only log may have been uploaded under another name.
        table["series"] = names.iloc[places].array
    return table.assign(**{SKIPPED: pd.array(["yes" * skipped[place] for place in places], "string")})


def _is_skipped(task: pd.Series) -> bool:
    """Whether every annotation of a task was cancelled, or nobody has made one."""
    if str(task.get("was_cancelled")).lower() == "true":
        return True
    made = _parsed(task.get("annotations", task.get("completions")))
    return isinstance(made, list) and all(
        isinstance(one, dict) and (one.get("was_cancelled") or one.get("skipped")) for one in made
    )


def _parsed(cell: Any) -> Any:
    try:
        return json.loads(whole_characters(cell))
    except (TypeError, ValueError):
        return None


def _regions(content: Any) -> Iterator[dict]:
    """Yields the objects that have a start and an end. If an annotation is marked as ground truth, only it counts."""
    if isinstance(content, list):
        items = [one for one in content if isinstance(one, dict) and not one.get("was_cancelled")]
        found = [
            region for one in [one for one in items if one.get("ground_truth")] or items for region in _regions(one)
        ]
        # A comment or a choice on a region repeats its ends.
        yield from [region for region in found if _label_key(region)] or found
    elif isinstance(content, dict):
        if "start" in content and "end" in content:
            yield content
        elif _label_key(content) and isinstance(content.get("ranges"), list):
            yield from (content | one for one in _regions(content["ranges"]))
        else:
            for key, value in content.items():
                yield from () if _UNCONFIRMED.fullmatch(key) else _regions(value)


def _label_key(region: dict) -> str | None:
    return next((key for key, value in region.items() if key.endswith("labels") and isinstance(value, list)), None)


def _labels(region: dict) -> list[str]:
    return [str(label) for label in region.get(_label_key(region)) or [region.get("label", "")]]


def _row(region: dict, label: str, series: Sequence[Series]) -> dict[str, str]:
    """Returns a region as a row whose column names say whether its ends are frames, rows, times or seconds.

    That depends on the kind of region and on the data's own times.
    """
    if not region:
        return {}
    start, end, key, suffix = _number(region["start"]), _number(region["end"]), _label_key(region), ""
    if all(isinstance(one, int | float) and abs(one) < 1e20 for one in (start, end)):
        times = series[0].times if series else None
        if key == "timelinelabels":  # Frames count from 1, and include both ends.
            start, suffix = start - 1, "_frame"
        elif key == "timeserieslabels" and (times is None or (isinstance(times, pd.DatetimeIndex) and end < _EPOCHS)):
            start, end, suffix = round(start), round(end) + 1, "_row"
        elif key:
            suffix = "_time" if key == "timeserieslabels" else "_s"
    return {f"start{suffix}": str(start), f"end{suffix}": "" if end is None else str(end), "label": label}


def _number(value: Any) -> Any:
    return (
        json.loads(value)
        if isinstance(value, str) and re.fullmatch(r"(0|[1-9][0-9]{0,6})(\.[0-9]+)?", value)
        else value
    )


def _file_names(tasks: pd.DataFrame, series: Sequence[Series]) -> pd.Series | None:
    """Returns each task's file, from the column of addresses that names the most series."""
    known = list({one.name.rpartition("/")[2] for one in series})
    columns = [tasks[name].fillna("").map(_file_name) for name in tasks]
    columns = [names for names in columns if names.str.fullmatch(r"[^@]+\.[A-Za-z]\w{1,6}").all()]
    return max(
        columns,
        key=lambda names: sum(bool(find_name(PurePosixPath(name).stem, known)) for name in names.unique()),
        default=None,
    )


def _file_name(address: str) -> str:
    """Returns the name of the file at a task's address.

    Label Studio puts eight hexadecimal digits before an uploaded file's name, and a local file's path in the query.
    """
    path = urllib.parse.unquote(address.partition("?d=")[2] or address.partition("?")[0])
    folder, _, name = path.replace("\\", "/").rpartition("/")
    uploaded = not folder or "upload" in folder
    return re.sub(r"^[0-9a-f]{8}-", "", name) if uploaded else "/".join([*folder.split("/")[-1:], name])

"""Reads LabVIEW's TDMS files, one stored chunk of each channel at a time, with npTDMS."""

import contextlib
import io
import logging
import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.base.extras import optional
from wetas_jax.data import limits
from wetas_jax.data.cells.text import listing, require_part
from wetas_jax.data.formats import samples
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Heading, Typed
from wetas_jax.data.source import Dialect

SUFFIXES = (".tdms",)
_SLACK = 0.1  # A channel belongs to the recording if it lasts as long as the largest one, give or take this share.
_MOST_SCALES = 100  # A channel that claims more scales than this is taken to be damaged.


def open_tdms(file: File, dialect: Dialect) -> Typed:
    with _opened(file) as tdms:
        channels = _chosen(file.name, tdms, dialect.sheet)
        if any(one.properties.get("NI_Number_Of_Scales", 0) > _MOST_SCALES for one in channels.values()):
            raise ValueError("a channel claims an absurd number of scales")
        facts = max(channels.values(), key=len)
        step, steps = _step(facts), {name: _step(one) for name, one in channels.items()}
        paces = {name: step / own if step and own else 1.0 for name, own in steps.items()}
        limits.check_size(file.name, rows := len(facts), len(channels))
        if apart := [
            name for name, one in channels.items() if abs(len(one) - paces[name] * rows) > 1 + _SLACK * len(one)
        ]:
            dialect.leave_out(f"{file.name} has channels whose duration differs from the rest's.", listing(apart))
        places = {name: (one.group_name, one.name) for name, one in channels.items() if name not in apart}
        start = facts.properties.get("wf_start_time")
        # LabVIEW counts from 1904, and writes that date where it has none.
        began = pd.Timestamp(start, tz="UTC") if start is not None and pd.Timestamp(start).year > 1904 else None
        heading = Heading(
            units={name: str(one.properties.get("unit_string", "")) for name, one in channels.items()},
            step=step,
            first=float(facts.properties.get("wf_start_offset", 0)),
            began=began,
            sound_rate=samples.SOUND_RATE,
        )
        if not math.isfinite(heading.first):
            raise ValueError("its first time is not a number")

    def _read() -> Iterator[pd.DataFrame]:
        with _opened(file) as tdms:
            streams = {
                name: samples.Signal((chunk[:] for chunk in tdms[group][channel].data_chunks()), paces[name])
                for name, (group, channel) in places.items()
            }
            yield from samples.side_by_side(streams, rows)

    return Typed(file.name, rows, _read, dialect, heading=heading)


def _step(channel: Any) -> float | None:
    """Returns the seconds between a channel's samples, or None if it states no plausible step."""
    step = float(channel.properties.get("wf_increment", 0))
    return step if 1e-15 < step < 1e15 else None


def _chosen(file: str, tdms: Any, sheet: str | None) -> dict[str, Any]:
    """Returns the channels to read, by name: those of the group that --sheet names, or else those of all groups.

    Groups that repeat a channel's name are separate runs, and the user must then choose one.
    """
    groups = {group.name: found for group in tdms.groups() if (found := [one for one in group.channels() if len(one)])}
    if not groups:
        raise InputError(f"{file} has no rows of data.")
    if sheet is not None:
        name = require_part(file, "group", sheet, list(groups), "--sheet")
        groups = {name: groups[name]}
    channels = {one.name: one for group in groups.values() for one in group}
    if len(channels) < sum(map(len, groups.values())):
        raise InputError(f"{file} has the groups {listing(groups)}. Pass --sheet=NAME to say which to read.")
    return channels


class _Bounded(io.BufferedReader):
    """A reader that refuses to read more than `size` bytes at once.

    Without it, a damaged length could make npTDMS allocate more memory than the file could fill.
    """

    size = 0

    def read(self, size: int | None = -1, /) -> bytes:
        if size and size > self.size:
            raise ValueError(f"it claims a field of {size:,} bytes")
        return super().read(size)


def _refuse_damage(record: logging.LogRecord) -> bool:
    """A logging filter that raises an error when npTDMS logs an incomplete segment, and hides all other records.

    npTDMS itself would go on, and read what there is.
    """
    if record.levelno >= logging.WARNING and any(word in record.getMessage() for word in ("chunk size", "ast segment")):
        raise ValueError("it breaks off within a segment")
    return False


@contextlib.contextmanager
def _opened(file: File) -> Iterator[Any]:
    nptdms = optional("nptdms", "signals", file.name)
    with samples.parsed(file, "TDMS") as path, _Bounded(io.FileIO(path)) as stream:
        stream.size = max(file.size, 64)
        with contextlib.ExitStack() as stack:
            for logger in map(logging.getLogger, ("nptdms.reader", "nptdms.tdms_segment")):
                logger.addFilter(_refuse_damage)
                stack.callback(logger.removeFilter, _refuse_damage)
            tdms = nptdms.TdmsFile.open(stream)
        with tdms:
            yield tdms

"""The data that the report's script shows. All series lie end to end on one axis of positions."""

import concurrent.futures
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Series, Standing, runs
from wetas_jax.data.splits.scaling import straying
from wetas_jax.explaining.traces import Usual
from wetas_jax.report import packing
from wetas_jax.report.footage import frames, sounds, spectrograms
from wetas_jax.report.packing import clock
from wetas_jax.report.queue import Part, queue
from wetas_jax.training.model import Model

MOST_SEGMENTS = 3000
MOST_CHANNELS = 64
_MOST_LABELS = 10_000
_AROUND = 150  # Points on either side of a segment's end that keep full detail.
_FIRST_CHANNELS = 3  # The number of channels that are shown with a segment.
# If the model names fewer channels for a segment, those that deviate most in it are added. That search is slow, so it
# is made only for this many segments.
_SEARCHED = 100
_DRAWN = 500  # This many first segments are drawn beside their precedents.
_RANGES = 500  # This many series are drawn with their usual ranges.
_EXPLAINING = ("reason", "kind", "kind_confidence", "resembles")


class _Piece(NamedTuple):
    split: str | None
    series: Series
    logits: np.ndarray
    offset: int
    usual: Usual


def content(model: Model, parts: Sequence[Part], footage: Path | None) -> dict[str, Any]:
    """Returns the page's data. `footage` is the path of video or sound."""
    columns, reading, why = model.columns, model.reading, []
    pieces, offsets = _laid_out(parts)
    by_offset, listed = {piece.offset: piece.series for piece in pieces}, queue(parts)
    segments, index_of = [], {name: index for index, name in enumerate(columns)}
    for rank, row in enumerate(listed[:MOST_SEGMENTS].to_dict("records")):
        offset = offsets[row["part"], row["owner"]]
        named = [index_of[name] for name in row["channels"].split("|") if name in index_of]
        if len(named) < _FIRST_CHANNELS and rank < _SEARCHED:
            named += straying(by_offset[offset].values, slice(row["start"], row["stop"]))
        segments.append(
            {
                "start": offset + row["start"],
                "stop": offset + row["stop"],
                "kind": "missed" if row["missed"] else "found" if row["listed"] or not parts[0].split else "unlisted",
                "confidence": round(row["confidence"], 3),
                "channels": list(dict.fromkeys(named))[:_FIRST_CHANNELS],
            }
        )
        if not row["missed"]:
            why.append(_why(model, parts[row["part"]], row["line"], segments[-1]["channels"], is_drawn=rank < _DRAWN))
        else:
            why.append({})
    driving, segments = [index for one in segments for index in one["channels"]], segments + _reviews(parts, offsets)
    pictures = spectrograms(reading, columns, driving)
    sensors = [_picture_of(one, pictures)["name"] for one in segments] if pictures else []
    shown = list(dict.fromkeys([*driving, *range(len(columns))]))[:MOST_CHANNELS]
    shown = sorted({*shown, *(index for picture in pictures for index in picture["channels"])})
    for one in (*segments, *pictures):
        one["channels"] = [shown.index(index) for index in one["channels"] if index in shown]

    breaks = np.array([*(piece.offset for piece in pieces), pieces[-1].offset + len(pieces[-1].series)])
    ends = np.array([(one["start"], one["stop"]) for one in segments], np.int64).reshape(-1, 1)
    edges = packing.buckets(breaks, len(shown) + 1, (ends + np.array([-_AROUND, _AROUND])).clip(0, breaks[-1]))

    def _packed(index: int) -> str:
        return packing.signal(np.concatenate([piece.series.values[:, index] for piece in pieces]), edges)

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        signals = list(pool.map(_packed, shown))
    return {
        "count": int((~listed.missed).sum()),
        "segments": segments,
        "why": why,
        "kinds": list(model.precedents.accuracy) if model.precedents else [],
        "usual": [
            [piece.offset, piece.offset + len(piece.series), *_ranges(piece.usual, shown)] for piece in pieces[:_RANGES]
        ],
        "frames": frames(footage, by_offset, segments) if footage and not pictures else [],
        "spectrograms": pictures,
        "sounds": sounds(footage, reading, by_offset, segments, sensors) if footage and pictures else [],
        "tracks": _tracks(pieces),
        "labels": _labels(pieces),
        "block": packing.BLOCK,
        "edges": packing.steps(edges),
        "channels": [_title(columns[index], reading) for index in shown],
        "signals": signals,
        "score": packing.signal(expit(np.concatenate([piece.logits for piece in pieces])), edges),
        "rows": _rows(pieces),
        "clock": clock(by_offset, (ends.reshape(-1, 2) - [0, 1]).ravel()),
    }


def _why(model: Model, part: Part, line: int, channels: list[int], *, is_drawn: bool) -> dict[str, Any]:
    """Returns a segment's reason and kind, its channels' usual ranges, and their shapes here and in its precedent."""
    why = {name: part.table[name].iloc[line] for name in _EXPLAINING if name in part.table}
    if is_drawn:
        why["usual"] = _ranges(part.traces[line].usual, channels)
        if model.precedents and (precedent := part.matches[line].precedent) >= 0:
            both = np.stack([part.traces[line].shape(model.precedents.unit), model.precedents.shapes[precedent]])
            why["shapes"] = both[..., channels].swapaxes(1, 2).astype(float).round(2).tolist()
    return why


def _ranges(usual: Usual, channels: Sequence[int]) -> list[list[float]]:
    return [[float(f"{end[index]:.7g}") for end in (usual.low, usual.high)] for index in channels]


def _title(channel: str, reading: Reading) -> str:
    """Returns a channel's name, with the offset that its values lack."""
    return f"{channel} {-offset:+,.15g}" if (offset := reading.offsets.get(channel)) else channel


def _picture_of(segment: dict[str, Any], pictures: list[dict[str, Any]]) -> dict[str, Any]:
    """Returns the spectrogram of the sensor that drove a segment most. chart.js chooses in the same way."""
    own = (picture for index in segment["channels"] for picture in pictures if index in picture["channels"])
    return next(own, pictures[0])


def _laid_out(parts: Sequence[Part]) -> tuple[list[_Piece], dict[tuple[int, int], int]]:
    """Lays the pieces of all parts end to end, by series and in time order.

    It also returns each piece's offset, under the index of its part and its own index in that part.
    """
    places = {
        (index, owner): (series, part.split, logits, part.usual[owner])
        for index, part in enumerate(parts)
        for owner, (series, logits) in enumerate(
            zip(part.prediction.windows.series, part.prediction.logits, strict=True)
        )
    }
    ranks = {name: rank for rank, name in enumerate(dict.fromkeys(one.name for one, *_ in places.values()))}
    pieces, offsets, offset = [], {}, 0
    for place, (series, split, logits, usual) in sorted(
        places.items(), key=lambda item: (ranks[item[1][0].name], item[1][0].first_row, not item[1][0].lent)
    ):
        offsets[place] = offset
        if not series.lent:  # A lent copy is not drawn. Its original comes next, at the same offset.
            pieces.append(_Piece(split, series, logits, offset, usual))
            offset += len(series)
    return pieces, offsets


def _tracks(pieces: Sequence[_Piece]) -> list[dict[str, Any]]:
    """Joins the pieces that follow one another in a series into tracks, each of which is drawn as one."""
    tracks, following = list[dict[str, Any]](), None
    for split, series, _, offset, _ in pieces:
        if (series.name, series.first_row) != following:
            kind = (
                None if series.times is None else "dates" if isinstance(series.times, pd.DatetimeIndex) else "numbers"
            )
            tracks.append(
                {"name": series.name, "start": offset, "firstRow": series.first_row, "times": kind, "splits": []}
            )
        tracks[-1]["stop"] = offset + len(series)
        tracks[-1]["splits"].append([offset, split])
        following = series.name, series.first_row + len(series)
    return tracks


def _reviews(parts: Sequence[Part], offsets: dict[tuple[int, int], int]) -> list[dict[str, Any]]:
    """Returns the reviewed spans that the run was given, so that the next download holds them too."""
    return [
        {"start": start, "stop": stop, "kind": "reviewed", "verdict": verdict, "confidence": None, "channels": []}
        | _cause(series, start - offset, stop - offset)
        for (part, owner), offset in offsets.items()
        if (series := parts[part].prediction.windows.series[owner]).standing is not None
        for kind, verdict in ((Standing.ANOMALY, "anomaly"), (Standing.NORMAL, "normal"), (Standing.ROUGH, "rough"))
        for start, stop in (offset + runs(series.stands(kind))).tolist()
    ]


def _cause(series: Series, start: int, stop: int) -> dict[str, str]:
    first, end = series.input_rows(start, stop)
    kinds = [one.kind for one in series.entries if one.is_verdict and one.first < end and one.stop > first]
    return {"cause": kinds[-1]} if kinds else {}


def _labels(pieces: Sequence[_Piece]) -> list[list[int]]:
    given = [one.incidents if one.point_labels is None else runs(one.point_labels) for _, one, *_ in pieces]
    spans = [piece.offset + bounds for piece, bounds in zip(pieces, given, strict=True) if bounds is not None]
    return np.concatenate([np.empty((0, 2), np.int64), *spans])[:_MOST_LABELS].tolist()


def _rows(pieces: Sequence[_Piece]) -> list[str] | None:
    """Packs each point's first row in the input and one past its last. It returns None if each point is one row."""
    if all(piece.series.rows is None for piece in pieces):
        return None
    return [packing.steps(np.concatenate(one)) for one in zip(*(p.series.row_spans() for p in pieces), strict=True)]

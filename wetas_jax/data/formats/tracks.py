"""Reads JSON in which each metric has its own times and values, as monitoring services write it.

Such a *track* is recognised by its shape: a list of pairs or of records with a time, or a list of times beside a list
of values. The text around it names it.
"""

import collections
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import listing, looks_like_date
from wetas_jax.data.cells.times import TimeReader
from wetas_jax.data.source import Dialect

# The labels that may name a series, with the most likely first.
MACHINES = ("instance", "host", "hostname", "node", "machine", "device", "pod")
_NAMING = ("label", "name", "metric", "metricname", "target", "tag", "type")  # These keys may name a track.
_VALUE = re.compile(r"(.*\.)?(\w*values?|val|v|y|state|reading|data|avg|average|mean|sum|\d)", re.IGNORECASE)
_FLAG = re.compile(r"quality|good|valid", re.IGNORECASE)


class _Track(NamedTuple):
    labels: dict[str, str]  # The label "__name__" is the metric, as in Prometheus.
    table: pd.DataFrame  # Its index holds the times.

    @property
    def metric(self) -> str:
        return self.labels.get("__name__", "")


def as_frame(file: str, content: Any, dialect: Dialect) -> pd.DataFrame | None:
    """Returns the tracks as one table, or None if `content` holds none.

    Each metric becomes a channel, and each machine that reports all of them becomes a series.
    """
    if not (found := list(_found(file, content, {}, ()))):
        return None
    limits.check_size(file, 0, len(found))
    usual = set.intersection(*(set(path) for _, path in found))
    every = [
        channel
        for track, path in found
        for channel in _channels(file, track, "/".join(key for key in path if key not in usual), dialect)
    ]
    if not every:
        raise InputError(f"{file} has times, but no numbers beside them.")
    key = _series_label(file, every, dialect.series_column)
    machines: dict[str, list[pd.DataFrame]] = collections.defaultdict(list)
    for name, one in zip(_names(every, key), every, strict=True):
        columns = [name, *(f"{name} {flag}" for flag in one.table.columns[1:])]
        machines[one.labels.get(key or "", "")].append(one.table.set_axis(columns, axis=1))
    tables = []
    for machine, own in machines.items():
        times = own[0].index.append([one.index for one in own[1:]]).unique().sort_values()
        cells = collections.defaultdict(list)
        for name, column in (pair for one in own for pair in one.items()):
            cells[name].append(column)
        if len(times) * len(cells) * len(machines) > limits.MAX_JSON_BYTES:
            raise InputError(f"{file} has {len(cells):,} metrics at different times. Ask for them with a step.")
        # The answers to several queries may overlap in time.
        table = pd.DataFrame({name: pd.concat(parts).groupby(level=0).last() for name, parts in cells.items()}, times)
        table = table.rename_axis("time").reset_index()
        tables.append(table.assign(**{key if dialect.series_column else "series_id": machine}) if key else table)
    return pd.concat(tables, ignore_index=True)


def _found(file: str, node: Any, labels: dict[str, str], path: tuple[str, ...]) -> Iterator[tuple[_Track, tuple]]:
    """Yields each track within `node` with the keys that lead to it. Its times are still as they were written."""
    if isinstance(node, dict):
        if node.get("status") == "error" and "error" in node:
            raise InputError(f"{file} holds a server's error, and no data: {str(node['error'])[:200]!r}.")
        if node.get("resultType", "matrix") != "matrix":
            raise InputError(f"{file} holds the values of one moment. Ask /api/v1/query_range for a range of time.")
        if path == ("data",) and node.get("result") == []:
            raise InputError(f"{file} is the answer to a query that matched nothing.")
        texts = {str(k): v for key, one in node.items() for k, v in _texts(key, one)}
        names = sorted((_NAMING.index(key.lower()), one) for key, one in texts.items() if key.lower() in _NAMING)
        labels = labels | texts | ({"__name__": names[0][1]} if names else {})
        if isinstance(node.get("metric"), dict) and "values" in node:  # Prometheus' labels stand as they are.
            labels, path = {name: str(one) for name, one in node["metric"].items()}, ()
        lists = {key: one for key, one in node.items() if isinstance(one, list) and one and not _is_nested(one[0])}
        length = max(map(len, lists.values()), default=0)
        if len(columns := {key: one for key, one in lists.items() if len(one) == length}) > 1:
            yield from ((_Track(labels, table), path) for table in _timed(pd.DataFrame(columns)))
        for key, one in node.items():
            if isinstance(one, list) and one and isinstance(one[0], list) and "columns" in lists:
                one = [dict(zip(map(str, lists["columns"]), row, strict=False)) for row in one if isinstance(row, list)]
            yield from _found(file, one, labels, (*path, key)) if _is_nested(one) and key not in lists else ()
    elif isinstance(node, list) and node and len({type(one) for one in node}) == 1:
        if inner := [pair for one in node if holds_lists(one) for pair in _found(file, one, labels, path)]:
            yield from inner
        elif isinstance(node[0], dict | list):
            table = pd.json_normalize(node) if isinstance(node[0], dict) else pd.DataFrame(node)
            yield from ((_Track(labels, one), path) for one in _timed(table, is_pair=list(table) == [0, 1]))


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list)


def holds_lists(value: Any) -> bool:
    if isinstance(value, dict):
        return any(isinstance(one, list) or holds_lists(one) for one in value.values())
    return isinstance(value, list) and bool(value) and _is_nested(value[0])


def _texts(key: str, value: Any) -> list[tuple[str, str]]:
    """Returns the texts under a key with their own keys. One under "value" takes the key above it."""
    inner = value.items() if isinstance(value, dict) else [(key, value)]
    return [(key if name == "value" else name, one) for name, one in inner if isinstance(one, str)]


def _timed(table: pd.DataFrame, *, is_pair: bool = False) -> list[pd.DataFrame]:
    """Returns the table with its column of dates or Unix times as the index, or nothing if it has no such column."""
    firsts = {name: str(cells.iloc[0]) for name, cells in table.items()}
    clocks = [name for name, cell in firsts.items() if looks_like_date(cell) or re.fullmatch(r"1\d{9}[\d.]*", cell)]
    clocks.sort(key=lambda name: bool(_VALUE.fullmatch(name)) if isinstance(name, str) else False)
    return [table.set_index(clock) for clock in (clocks or [0] * is_pair)[:1]]


def _channels(file: str, track: _Track, key: str, dialect: Dialect) -> list[_Track]:
    """Returns a track for each column of numbers, with its times read. `key` names a track that has no other name."""
    cells = track.table.index.to_series(index=range(len(track.table)), name="time")
    (reader := TimeReader(file, dialect, Numbers(file, "."))).add(
        cells.astype("string") if cells.dtype == object else cells
    )
    table, name = track.table.set_axis(reader.result()), track.metric or key
    flags = [one for one in table if _FLAG.fullmatch(str(one))]
    plain = [one for one in table if one not in flags and not table[one].map(_is_nested).any()]
    if len(values := [one for one in plain if _VALUE.fullmatch(str(one))]) == 1:
        return [_Track(track.labels | {"__name__": name}, table[values + flags])]
    labels = {"device": name} | track.labels
    numeric = [one for one in plain if pd.to_numeric(table[one], errors="coerce").notna().any()]
    return [_Track(labels | {"__name__": str(one)}, table[[one, *flags]]) for one in numeric]


def _varying(every: list[_Track]) -> dict[str, list[str]]:
    """Returns for each metric the labels that tell its results apart."""
    seen: dict[str, list[dict[str, str]]] = collections.defaultdict(list)
    for one in every:
        seen[one.metric].append(one.labels)
    return {
        metric: [name for name in sorted(set().union(*sets)) if len({labels.get(name) for labels in sets}) > 1]
        for metric, sets in seen.items()
    }


def _series_label(file: str, every: list[_Track], given: str | None) -> str | None:
    """Returns the label that names the series: `given`, or else the first machine label that fits.

    A label fits if every result has it, it has several values, and each value has the same channels.
    """
    if given:
        if given.lower() != "none" and not all(given in one.labels for one in every):
            labels = sorted(set.intersection(*(set(one.labels) for one in every)) - {"__name__"})
            raise InputError(f"{file} has no label {given!r} (--series_column). Its labels are {listing(labels)}.")
        return None if given.lower() == "none" else given
    for key in MACHINES:
        channels = collections.defaultdict(set)
        for name, one in zip(_names(every, key), every, strict=True):
            channels[one.labels.get(key)].add(name)
        if len(channels) > 1 and None not in channels and len(set(map(frozenset, channels.values()))) == 1:
            return key
    return None


def _names(every: list[_Track], key: str | None) -> list[str]:
    """Names each result by its metric, and by the labels that vary within one machine."""
    machines = collections.defaultdict(list)
    for one in every:
        machines[one.labels.get(key or "")].append(one)
    varying = {machine: _varying(own) for machine, own in machines.items()}

    def _name(one: _Track) -> str:
        own = varying[one.labels.get(key or "")]
        labels = {name: one.labels.get(name, "") for name in own[one.metric]}
        if len(own) == len(labels) == 1:  # With one metric, a single label is like the tag of a long table.
            return next(iter(labels.values())) or "value"
        pairs = ",".join(f"{name}={value}" for name, value in labels.items())
        return f"{one.metric}{{{pairs}}}" if pairs else one.metric or "value"

    return [name + " (metric)" * (name in ("time", "series_id")) for name in map(_name, every)]

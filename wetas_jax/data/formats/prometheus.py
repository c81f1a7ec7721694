"""Reads the answers to Prometheus' range queries, and VictoriaMetrics' exports, as a table with a row for each time."""

import collections
import logging
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.text import listing
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
# The labels that may name a series, with the most likely first.
MACHINES = ("instance", "host", "hostname", "node", "machine", "device", "pod")


class _Samples(NamedTuple):
    labels: dict[str, str]
    values: pd.Series  # Indexed by the time in seconds.

    @property
    def metric(self) -> str:
        return self.labels.get("__name__", "")


def as_frame(file: str, content: Any, dialect: Dialect) -> pd.DataFrame | None:
    """Returns a saved Prometheus answer as a table, or None if `content` is any other JSON.

    Each metric becomes a channel, and each machine that reports all of them becomes a series.
    """
    if (results := _results(file, content)) is None:
        return None
    if not results:
        raise InputError(f"{file} is the answer to a query that matched nothing.")
    limits.check_size(file, 0, len(results))
    every = [_samples(file, one) for one in results]
    key = _series_label(file, every, dialect.series_column)
    names = _names(every, key)
    machines: dict[str, dict[str, list[pd.Series]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for name, one in zip(names, every, strict=True):
        machines[one.labels.get(key or "", "")][name].append(one.values)
    rows = sum(
        len(np.unique(np.concatenate([part.index for parts in channels.values() for part in parts])))
        for channels in machines.values()
    )
    if rows * len(set(names)) > limits.MAX_JSON_BYTES:
        raise InputError(f"{file} has {len(set(names)):,} metrics at different times. Ask for them with a step.")
    tables = []
    for machine, channels in machines.items():
        # The answers to several queries may overlap in time.
        joined = {name: pd.concat(parts).groupby(level=0).last() for name, parts in channels.items()}
        table = pd.DataFrame(joined).sort_index().rename_axis("time").reset_index()
        tables.append(table.assign(**{key if dialect.series_column else "series_id": machine}) if key else table)
    _LOG.info("%s: read as Prometheus' samples of %s", file, listing(dict.fromkeys(names)))
    return pd.concat(tables, ignore_index=True)


def _results(file: str, content: Any) -> list[dict] | None:
    """Returns the results in one answer or a list of answers, or None if `content` is any other JSON.

    A result may stand alone, or within the "data" and "result" keys of an answer.
    """
    found = []
    for part in content if isinstance(content, list) else [content]:
        if not isinstance(part, dict):
            return None
        if part.get("status") == "error" and "errorType" in part:
            raise InputError(f"{file} holds an error of Prometheus, and no data: {str(part.get('error'))[:200]!r}.")
        data = part["data"] if isinstance(part.get("data"), dict) else part
        if "resultType" in data and isinstance(data.get("result"), list):
            if data["resultType"] != "matrix":
                raise InputError(f"{file} holds the values of one moment. Ask /api/v1/query_range for a range of time.")
            found += data["result"]
        elif isinstance(part.get("metric"), dict) and isinstance(part.get("values"), list):
            found.append(part)
        else:
            return None
    return found if content else None


def _samples(file: str, result: Any) -> _Samples:
    try:
        labels, values = {name: str(value) for name, value in result["metric"].items()}, result["values"]
        if "timestamps" in result:
            times, numbers = np.array(result["timestamps"], np.float64) / 1000, np.array(values, np.float64)
        else:
            times, numbers = np.array(values, np.float64).reshape(len(values), 2).T
        if not np.isfinite(times).all():
            raise ValueError
        return _Samples(labels, pd.Series(numbers, times))
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f'{file} has a result whose "values" are not pairs of a time and a number. Ask for a histogram\'s '
            "quantile or count, since histograms themselves are not read."
        ) from error


def _varying(every: list[_Samples]) -> dict[str, list[str]]:
    """Returns for each metric the labels that tell its results apart."""
    seen: dict[str, list[dict[str, str]]] = collections.defaultdict(list)
    for one in every:
        seen[one.metric].append(one.labels)
    return {
        metric: [name for name in sorted(set().union(*sets)) if len({labels.get(name) for labels in sets}) > 1]
        for metric, sets in seen.items()
    }


def _series_label(file: str, every: list[_Samples], given: str | None) -> str | None:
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


def _names(every: list[_Samples], key: str | None) -> list[str]:
    """Names each result by its metric, and by the labels that vary within one machine."""
    machines = collections.defaultdict(list)
    for one in every:
        machines[one.labels.get(key or "")].append(one)
    varying = {machine: _varying(own) for machine, own in machines.items()}

    def _name(one: _Samples) -> str:
        own = varying[one.labels.get(key or "")]
        labels = {name: one.labels.get(name, "") for name in own[one.metric]}
        if len(own) == len(labels) == 1:  # With one metric, a single label is like the tag of a long table.
            return next(iter(labels.values())) or "value"
        pairs = ",".join(f"{name}={value}" for name, value in labels.items())
        return f"{one.metric}{{{pairs}}}" if pairs else one.metric or "value"

    return [name + " (metric)" * (name in ("time", "series_id")) for name in map(_name, every)]

"""Puts the figures on alerts into words, for the summary of `train` and for the report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

SPLIT_NAMES = {"train": "training", "valid": "validation", "test": "test"}
_UNITS = (("days", 86400), ("h", 3600), ("min", 60), ("s", 1))


def summary(split: str, metrics: Mapping[str, Any]) -> str:
    """Returns sentences on the incidents caught, the false alarms and the delay in one split of metrics.json."""
    figures = metrics[split]
    caught = f"caught {figures['incidents_caught']:,} of {counted(figures['incidents'], 'incident')}"
    text = f"In the {SPLIT_NAMES[split]} split the model {caught if figures['incidents'] else 'met no incident'}"
    # An alarm that no label explains may be an anomaly that nobody listed.
    limit = "at most " if metrics["unlisted_share"] is not None and figures["false_alarms"] else ""
    text += f", and raised {limit}{counted(figures['false_alarms'], 'false alarm')}"
    key, unit = rate_of(figures)
    if figures["false_alarms"]:
        text += f" ({number(figures[key])} {unit})"
    if figures["incidents_caught"]:
        text += f". The median delay to the first alert is {delay(figures)}"
    return text + "."


def rate_of(figures: Mapping[str, Any]) -> tuple[str, str]:
    """Returns the key and the unit of the rate of false alarms: per day if there are times, else per 100 windows."""
    if figures["false_alarms_per_day"] is None:
        return "false_alarms_per_100_windows", "per 100 windows"
    return "false_alarms_per_day", "per day"


def delay(figures: Mapping[str, Any]) -> str:
    if (rows := figures["alert_delay_rows"]) is None:
        return "n/a"
    in_rows, seconds = counted(round(rows), "row"), figures["alert_delay_seconds"]
    if seconds is None:
        return in_rows
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds >= 2 * size), _UNITS[-1])
    return f"{number(seconds / size)} {unit} ({in_rows})"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def number(value: float | None) -> str:
    """Spells a number with two significant digits, or as a whole number from 10 on."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if value >= 10 else np.format_float_positional(value, 2, fractional=False, trim="-")

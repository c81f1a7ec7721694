"""Puts a run's figures into words, for the summary of `train` and for the report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

ENTRANTS = {"model": "The model", "against": "The other model", "rule": "The threshold"}
_UNITS = (("days", 86400), ("h", 3600), ("min", 60), ("s", 1))


def summary(split: str, metrics: Mapping[str, Any]) -> str:
    """Returns sentences on the incidents caught, the false alarms and the delay in one split of metrics.json."""
    figures = metrics[split]
    place = "In the test split" if split == "test" else "On held-out data"
    # An alarm that no label explains may be an anomaly that nobody listed.
    text = f"{place} the model {_alerts(figures, is_limit=metrics['unlisted_share'] is not None)}"
    if figures["incidents_caught"]:
        text += f". The median delay to the first alert is {delay(figures)}"
    return text + "."


def accuracy(figures: Mapping[str, Any]) -> str:
    """Returns a sentence on the point F1 in one split of metrics.json. It is empty if the split has no incident."""
    if (f1 := figures["estimated_f1"]) is None:
        return ""
    text = f"{f1:.2f} out of 1, and marking everything gives {figures['estimated_f1_floor']:.2f}."
    if figures["f1"] is None:
        return f"Its point F1 is about {text} These are estimates, since a list does not give the true ends."
    return f"Its point F1 is {text}"


def rival(rule: Mapping[str, Any] | None) -> str:
    """Returns sentences on the `rule` of metrics.json."""
    if rule is None:
        return ""
    f1 = "" if rule["estimated_f1"] is None else f" Its point F1 is about {rule['estimated_f1']:.2f}."
    return f"The best single threshold marks where {rule['description']}. It {_alerts(rule)}.{f1}"


def comparison(figures: Mapping[str, Any]) -> list[str]:
    """Returns sentences on what `evaluate` prints."""
    lines = [
        f"{title} {_alerts(figures[name])}. {accuracy(figures[name])}"
        for name, title in ENTRANTS.items()
        if name in figures and name != "rule"
    ]
    difference = figures["difference"]
    lead, other = difference["f1"], ENTRANTS[difference["from"]].lower()
    verdict = "more than chance would give" if difference["significant"] else "no more than chance could give"
    return [
        *lines,
        rival(figures["rule"]),
        f"The model's F1 is {abs(lead):.2f} {'below' if lead < 0 else 'above'} that of {other}, "
        f"which is {verdict} (p = {difference['p_value']:.2g}).",
    ]


def kinds(accuracy: Mapping[str, list[int]] | None) -> str:
    """Returns a sentence on the `kinds` of metrics.json."""
    if not accuracy or len(accuracy) < 2:
        return ""
    right, count = np.sum(list(accuracy.values()), axis=0).tolist()
    return f"Judged by the other incidents, {right:,} of {count:,} get the right one of {len(accuracy)} kinds."


def provenance(metrics: Mapping[str, Any]) -> str:
    """Returns a sentence on how the figures relate to the saved model. It is empty if they are from its own test."""
    if metrics["trained_on_test"]:
        return "The figures come from a first model that never saw the test split. The saved one learned from all data."
    if metrics["test"]["incidents"] is not None:
        return ""
    if metrics["valid"]["incidents"] == 1:
        return "There is no test split, and the model trained on this very incident, so the figures are optimistic."
    return "There is no test split, and the model was tuned on the held-out data, so the figures are optimistic."


def _alerts(figures: Mapping[str, Any], *, is_limit: bool = False) -> str:
    caught = f"caught {figures['incidents_caught']:,} of {counted(figures['incidents'], 'incident')}"
    count, (key, unit) = figures["false_alarms"], rate_of(figures)
    alarms = f"{'at most ' * (is_limit and count > 0)}{counted(count, 'false alarm')}"
    rate = f" ({number(figures[key])} {unit})" if count else ""
    return f"{caught if figures['incidents'] else 'met no incident'}, and raised {alarms}{rate}"


def rate_of(figures: Mapping[str, Any]) -> tuple[str, str]:
    """Returns the key and the unit of the rate of false alarms: per day if there are times, else per 100 windows."""
    if figures["false_alarms_per_day"] is None:
        return "false_alarms_per_100_windows", "per 100 windows"
    return "false_alarms_per_day", "per day"


def delay(figures: Mapping[str, Any]) -> str:
    if (rows := figures["alert_delay_rows"]) is None:
        return "n/a"
    in_rows, seconds = counted(round(rows), "row"), figures["alert_delay_seconds"]
    return in_rows if seconds is None else f"{duration(seconds)} ({in_rows})"


def duration(seconds: float) -> str:
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds >= 2 * size), _UNITS[-1])
    return f"{number(seconds / size)} {unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def number(value: float | None) -> str:
    """Spells a number with two significant digits, or as a whole number from 10 on."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if value >= 10 else np.format_float_positional(value, 2, fractional=False, trim="-")

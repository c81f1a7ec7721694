"""How the training data was read, which a model repeats on new data."""

from typing import Any

Reading = dict[str, Any]


def to_record(reading: Reading) -> dict[str, Any]:
    """Returns the plain data that a model stores."""
    return reading


def from_record(record: dict[str, Any]) -> Reading:
    return record


def video_features(reading: Reading) -> str | None:
    return reading.get("video_features")

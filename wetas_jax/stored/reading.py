"""Brings the record of how a model's data was read up to date."""

from typing import Any


def migrate_reading(reading: dict[str, Any], format_version: int) -> dict[str, Any]:
    """Returns the record as today's release would have stored it."""
    return reading

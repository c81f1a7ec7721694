"""Reads and writes durations, such as 15min, and units of time, as flags and column names spell them."""

import re

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError

# The seconds in each unit of time, by every spelling. Readers that accept fewer spellings use `spelled_units`.
_UNITS = {
    word: size
    for size, text in {
        1e-9: "ns nsec nanos nanosecond nanoseconds",
        1e-6: "us µs μs usec micros microsecond microseconds",
        1e-3: "ms msec millis millisecond milliseconds millisekunden",
        1.0: "s sec secs second seconds sek sekunde sekunden seconde secondes seg segundos secondi 秒 сек",
        60.0: "min mins minute minutes minuten minutos 分 мин",
        3600.0: "h hr hrs hour hours std stunden heures horas",
        86400.0: "d day days tage jours",
    }.items()
    for word in text.split()
}


def unit_seconds(text: str) -> float | None:
    """Returns the seconds in a unit of time, such as ms, (s) or [Minutes], or None if the text is no such unit."""
    return _UNITS.get(text.strip("[]() .\0").lower())


def spelled_units(spellings: str) -> dict[str, float]:
    """Returns the seconds in each of these units of time, which are separated by spaces."""
    return {word: _UNITS[word] for word in spellings.split()}


def duration(text: str) -> float | None:
    """Returns the seconds in a duration such as 90s, 15min or 1h30min, or None if the text is no duration."""
    if not re.fullmatch(r"(\d++\.?\d*+ ?[a-zA-Z]++ ?)+", text := text.strip()):
        return None
    try:
        return pd.Timedelta(re.sub(r"(?<=[\d ])([dw])\b", lambda unit: unit[1].upper(), text.lower())).total_seconds()
    except (ValueError, OverflowError):
        return None


def spell(seconds: float) -> str:
    """Writes seconds in the form that `duration` reads."""
    for unit, size in spelled_units("d h min").items():
        if seconds >= size and abs(seconds / size - round(seconds / size)) < 1e-3:
            return f"{round(seconds / size)}{unit}"
    amount, unit = (seconds, "s") if seconds >= 1 else (1000 * seconds, "ms")
    return np.format_float_positional(amount, 6, fractional=False, trim="-") + unit


def resample_step(text: str | None) -> float | None:
    """Returns the interval that --resample gives, in seconds, or None if the flag is not set."""
    if not text:
        return None
    if not (step := duration(text)):
        raise InputError(f"--resample is {text!r}; give the time between rows, such as 500ms, 10s or 1min.")
    return step

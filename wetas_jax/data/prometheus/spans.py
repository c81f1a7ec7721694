"""Reads the flags that say which times to ask Prometheus for. All times here are in milliseconds, as in Prometheus."""

import datetime
import re
from typing import NamedTuple, Self

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import zones
from wetas_jax.data.cells.durations import duration, spell
from wetas_jax.data.source import Remote

TRAINING_STEP = 60_000  # Prometheus' default interval between scrapes.
# Training reads 14 days by default. Prometheus keeps 15, so a run can still be resumed a day later.
TRAINING_PAST = 14 * 86_400_000

_MOST_STEPS = 20_000_000  # A span with more steps than this is refused.
_NUMBER = re.compile(r"\d+(\.\d+)?")
_UNIX_TIME = re.compile(r"\d{9,10}(\.\d+)?")


class Span(NamedTuple):
    """The times from `first` to `last`, both included. All are multiples of `step`, so any two spans share a grid."""

    first: int
    last: int
    step: int

    @classmethod
    def within(cls, start: int, end: int, step: int) -> Self:
        return cls(-(-start // step) * step, end // step * step, step)

    @property
    def size(self) -> int:
        return max((self.last - self.first) // self.step + 1, 0)

    def head(self, size: int) -> Self:
        return self._replace(last=min(self.last, self.first + (size - 1) * self.step))

    def after(self, time: int) -> Self:
        return self._replace(first=(time // self.step + 1) * self.step)

    def __str__(self) -> str:
        return f"from {spell_time(self.first)} to {spell_time(self.last)}, every {spell(self.step / 1000)}"


def span_of(
    remote: Remote, now: int, zone: str | None, *, step: int = TRAINING_STEP, past: int = TRAINING_PAST
) -> Span:
    """Returns the span that the flags ask for, up to the newest step whose samples have had time to arrive.

    `step` is the default for --step, and `past` is the span's length if --start is not given.
    """
    step, newest = length("step", remote.step) if remote.step else step, now - delay_of(remote)
    end = min(moment("end", remote.end, now, zone), newest) if remote.end else newest
    span = Span.within(moment("start", remote.start, now, zone) if remote.start else end - past, end, step)
    if not span.size:
        raise InputError(
            f"There is no step {span}. Pass a --start that is earlier than --end, and than {spell_time(now)}, "
            "which is the server's time."
        )
    if span.size > _MOST_STEPS:
        raise InputError(
            f"There are {span.size:,} steps {span}, and the limit is {_MOST_STEPS:,}. Pass a later --start or a "
            "longer --step."
        )
    return span


def delay_of(remote: Remote) -> int:
    return length("delay", remote.delay, least=0)


def length(flag: str, text: str, *, least: int = 1) -> int:
    """Returns the duration in a flag's value, in milliseconds. A plain number means seconds, as in Prometheus' API."""
    seconds = float(text) if _NUMBER.fullmatch(text.strip()) else duration(text)
    if seconds is None or not least <= 1000 * seconds < 1e13:
        raise InputError(f"--{flag} is {text!r}; give a duration such as 15s, 1min or 1h.")
    return round(1000 * seconds)


def moment(flag: str, text: str, now: int, zone: str | None) -> int:
    """Returns the time in a flag's value, which is a date, a Unix time, or a duration before `now`.

    A date without a zone is in `zone`, or else in UTC.
    """
    plain, assumed = text.strip(), zones.given(zone) or datetime.UTC
    if plain.lower() == "now":
        return now
    if _UNIX_TIME.fullmatch(plain):
        return round(1000 * float(plain))
    if (ago := duration(re.sub(r"^(now)? ?- ?| ago$", "", plain))) is not None and 1000 * ago < now:
        return now - round(1000 * ago)
    try:
        date = datetime.datetime.fromisoformat(plain)
    except ValueError:
        raise InputError(
            f"--{flag} is {text!r}; give a time such as 2025-03-04T06:00Z, a Unix time in seconds, or a duration "
            "before now such as 7d."
        ) from None
    return round(1000 * date.replace(tzinfo=date.tzinfo or assumed).timestamp())


def spell_time(time: int) -> str:
    """Writes a time in the form that `moment` reads."""
    date = datetime.datetime.fromtimestamp(0, datetime.UTC) + datetime.timedelta(milliseconds=time)
    return date.isoformat(timespec="milliseconds" if time % 1000 else "seconds").replace("+00:00", "Z")

"""Reads what the lines above a table say about its times: a row of units, a sampling rate or a time zone."""

import math
import re
from collections.abc import Sequence

from wetas_jax.data.cells import zones
from wetas_jax.data.cells.durations import unit_seconds
from wetas_jax.data.formats.frames import Heading
from wetas_jax.data.formats.header import Row, is_unit

_NUMBER = r"\d+(?:[.,]\d+)?(?:e[+-]?\d+)?"
_RATE = r"(?:sampl(?:e|ing)|scan|data)[ _]?(?:rate|freq(?:uency)?)|abtast(?:rate|frequenz)|fs"
_STEP = r"sampl(?:e|ing)[ _]?(?:interval|period)|delta[ _]?[xt]|dt|time[ _]?(?:step|increment)|abtastintervall"
# A line that states a rate or a step. The unit stands after the name ("first") or after the number ("second").
_FACT = re.compile(
    rf"[#%;\s]*(?:(?P<rate>{_RATE})|{_STEP}) ?(?:[\[(](?P<first>[\w/]+)[\])])?[\s:=,;]+(?P<number>{_NUMBER})"
    r"\s*(?P<second>[^\W\d][\w/]*)?\s*",
    re.IGNORECASE,
)
_PER_SECOND = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s(?:ec(?:ond)?)?)")
_LONGEST_LINE = 200  # Only lines of fewer characters than this are searched for a rate or a zone.


def read_heading(leading: Sequence[Row], header: Row | None, columns: Sequence[str]) -> Heading:
    """Returns the units, the zone and the step that `leading` states: the rows above the data, with the header."""
    others = [row for row in leading if not header or row.last_line != header.last_line]
    # A row of units stands below the names, or just above them.
    near = [row for row in others if header and row.last_line > header.last_line] or [
        row for row in others[-1:] if header and len(row.cells) == len(header.cells)
    ]
    cells = max((row.cells for row in near), key=lambda cells: sum(map(is_unit, cells)), default=[])
    units = dict(zip(columns, cells, strict=False))
    lines = [line for row in others if len(line := " ".join(filter(None, row.cells))) < _LONGEST_LINE]
    zone = next(
        (zones.named_in(line) for line in lines if re.match(r"\W*(time ?_?zone|zeitzone|tz)\b", line, re.I)), ""
    )
    # Rigol's oscilloscopes put the start and the step in the row of units, under these two names.
    if step := _number(units.get("Increment", "")):
        return Heading(units, step=abs(step), first=_number(units.get("Start", "")))
    return Heading(units, zone or "", next(filter(None, map(_stated_step, lines)), None))


def _stated_step(line: str) -> float | None:
    """Returns the seconds between rows, from a line such as "Sample rate: 2 kHz" or "Delta t [ms],10"."""
    found = _FACT.fullmatch(line)
    if not found or re.fullmatch(r"[1-9]\d{0,2},\d{3}", found["number"]) or not (size := _number(found["number"])):
        return None
    unit = found["first"] or found["second"] or ("Hz" if found["rate"] else "s")
    if rate := _PER_SECOND.fullmatch(unit):
        return 1 / (size * {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}[rate[1]])
    return size * (unit_seconds(unit) or 0) or None


def _number(text: str) -> float:
    """Returns the number in `text`, or 0 if there is none or its size is implausible."""
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return 0.0
    return number if math.isfinite(number) and 1e-15 < abs(number) < 1e15 else 0.0

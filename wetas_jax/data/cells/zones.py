"""Finds and applies time zones: in a title such as "Date Time, GMT-05:00", or as an abbreviation after a time."""

import collections
import contextlib
import datetime
import functools
import re
import statistics
import zoneinfo

import pandas as pd

from wetas_jax.base.errors import InputError

_REGION = r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)/[\w/+-]+"
_OFFSET = r"(?:(?i:UTC|GMT) ?|(?<![\w:])(?=.\d\d:?\d\d))([+\-−–]) ?(\d{1,2})(?:[:.]?(\d\d))?(?!\d)"
# Windows writes "(UTC+01:00) Amsterdam, Berlin" for a zone that has this offset only in winter.
_WINTER_OFFSET = r"\((?:UTC|GMT)[+-]\d\d:\d\d\) [A-Z]\w+"
# A zone's long name, such as "Eastern Standard Time", stands for the whole year and is in the user's language.
_LONG = r"\w+ (?:Standard|Daylight|Summer) Time|\([^()]+\)\(-?[1-9]\d+\)"
_UTC = r"(?<![A-Z])(?:UTC|GMT)(?![A-Z])|(?<![a-zA-Z])(?:utc|gmt)(?![a-z])|Utc|Gmt"
_SHORT = r"(?<![A-Z])([A-Z]{1,3}[TKZ])(?:/[A-Z]{1,3}[TKZ])?(?![A-Za-z])"  # As in EST or CET/CEST.
# People write these for zones, but the tz database lacks them or knows only one of their meanings. They are recognised
# and never applied.
_UNCLEAR = ("AST", "SST", "SGT", "BRT", "MEZ", "MESZ", "ET", "PT")
# These zones share PST, CDT and KST with places that write far more logs.
_NAMESAKES = {"Asia/Manila", "America/Havana", "Asia/Pyongyang"}
_SEASONS = (datetime.datetime(2024, 1, 15), datetime.datetime(2024, 7, 15))


def given(name: str | None) -> zoneinfo.ZoneInfo | None:
    """Returns the zone that --timezone names."""
    try:
        return zoneinfo.ZoneInfo(name) if name else None
    except (KeyError, ValueError, OSError):
        raise InputError(f"Unknown --timezone {name!r}; use a name such as Europe/Berlin or UTC.") from None


@functools.cache
def _abbreviations() -> dict[str, dict[zoneinfo.ZoneInfo, str]]:
    """Returns for each abbreviation in the tz database the zones that use it, each with its offset, such as +0100."""
    found: dict[str, dict[zoneinfo.ZoneInfo, str]] = collections.defaultdict(dict)
    for key in sorted(zoneinfo.available_timezones() - _NAMESAKES):
        for day in _SEASONS if re.fullmatch(_REGION, key) else ():
            name, offset = f"{day.replace(tzinfo=(zone := zoneinfo.ZoneInfo(key))):%Z %z}".split()
            found[name][zone] = offset
    return dict(found)


def offset_of(abbreviation: str) -> str | None:
    """Returns the offset from UTC that an abbreviation stands for, or None if it has none or several."""
    if abbreviation in ("UTC", "GMT"):  # These are the commonest, and reading the database takes 50 ms.
        return "+0000"
    offsets = set(_abbreviations().get(abbreviation, {}).values())
    return offsets.pop() if len(offsets) == 1 and abbreviation not in _UNCLEAR else None


def named_in(title: str) -> str | None:
    """Returns the part of a title that names a zone, or None."""
    for pattern in (_REGION, _LONG, _WINTER_OFFSET, _OFFSET, _UTC):
        if found := re.search(pattern, title):
            return found[0]
    return next((one[0] for one in re.finditer(_SHORT, title) if one[1] in (*_UNCLEAR, *_abbreviations())), None)


def localised(times: pd.DatetimeIndex, named: str) -> pd.DatetimeIndex:
    """Puts times in the zone that `named_in` found. They stay without a zone if that text is ambiguous."""
    with contextlib.suppress(Exception):  # The type of a failure depends on the version of pandas.
        if offset := re.fullmatch(_OFFSET, named):
            size = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return times.tz_localize(datetime.timezone(size if offset[1] == "+" else -size))
        if named.upper() in ("UTC", "GMT"):
            return times.tz_localize("UTC")
        if re.fullmatch(_REGION, named):
            return times.tz_localize(zoneinfo.ZoneInfo(named), ambiguous="infer")
        # People write EST all year for a zone that has it only in winter, so the zone must have used it on these dates.
        names, known = tuple(named.split("/")), times.dropna()
        if any(map(offset_of, names)):
            zone = _usual_zone(names, known.min().year, known.max().year)
            if set(map(zone.tzname, (*known[:: 1 + len(known) // 100], known[-1]))) <= set(names):
                return times.tz_localize(zone, ambiguous="infer")
    return times


@functools.cache
def _usual_zone(names: tuple[str, ...], first: int, last: int) -> zoneinfo.ZoneInfo:
    """Returns a zone that has these abbreviations, and that set its clocks in these years as most such zones did."""
    fitting = [zone for zone in _abbreviations()[names[0]] if all(zone in _abbreviations()[name] for name in names)]
    changing = [zone for zone in fitting if len(set(map(zone.tzname, _SEASONS))) > 1]
    # Zones that share their abbreviations may still change their clocks at different hours.
    hours = pd.date_range(str(first), periods=365 * 24, freq="h")
    moments = hours.union(pd.date_range(str(first), str(last + 1), freq="MS")).to_pydatetime()
    rules = {zone: tuple(map(zone.utcoffset, moments)) for zone in changing or fitting}
    usual = statistics.mode(rules.values())
    return next(zone for zone in rules if rules[zone] == usual)

"""Finds and applies the time zone in a column's title, such as "Date Time, GMT-05:00" or "time (Europe/Berlin)"."""

import contextlib
import datetime
import re
import zoneinfo

import pandas as pd

from wetas_jax.base.errors import InputError

_REGION = r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)/[\w/+-]+"
_OFFSET = r"(?:(?i:UTC|GMT) ?|(?<![\w:])(?=.\d\d:?\d\d))([+\-−–]) ?(\d{1,2})(?:[:.]?(\d\d))?(?!\d)"
# Windows writes "(UTC+01:00) Amsterdam, Berlin" for a zone that has this offset only in winter.
_WINTER_OFFSET = r"\((?:UTC|GMT)[+-]\d\d:\d\d\) [A-Z]\w+"
_UTC = r"(?<![A-Z])(?:UTC|GMT)(?![A-Z])|(?<![a-zA-Z])(?:utc|gmt)(?![a-z])|Utc|Gmt"
# An abbreviation is trusted only if its region used it on the dates in question. The abbreviations without a region are
# recognised but not applied, since most of them have several meanings.
_ABBREVIATIONS = {
    "CET CEST": "Europe/Berlin",
    "EET EEST": "Europe/Athens",
    "WET WEST": "Europe/Lisbon",
    "BST": "Europe/London",
    "MSK": "Europe/Moscow",
    "EST EDT": "America/New_York",
    "CDT": "America/Chicago",
    "MST MDT": "America/Denver",
    "PST PDT": "America/Los_Angeles",
    "JST": "Asia/Tokyo",
    "KST": "Asia/Seoul",
    "HKT": "Asia/Hong_Kong",
    "AEST AEDT": "Australia/Sydney",
    "NZST NZDT": "Pacific/Auckland",
    "CST IST AST SGT SAST ACST AWST AKST HST BRT MEZ MESZ ET PT": None,
}
_SHORT = "(?:{})".format("|".join(" ".join(_ABBREVIATIONS).split()))
_ZONES = (_REGION, _WINTER_OFFSET, _OFFSET, _UTC, rf"(?<![A-Z]){_SHORT}(?:/{_SHORT})?(?![A-Za-z])")


def given(name: str | None) -> zoneinfo.ZoneInfo | None:
    """Returns the zone that --timezone names."""
    try:
        return zoneinfo.ZoneInfo(name) if name else None
    except (KeyError, ValueError, OSError):
        raise InputError(f"Unknown --timezone {name!r}; use a name such as Europe/Berlin or UTC.") from None


def named_in(title: str) -> str | None:
    """Returns the part of a title that names a zone, or None."""
    return next((found[0] for pattern in _ZONES if (found := re.search(pattern, title))), None)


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
        names = set(named.split("/"))
        for spellings, region in _ABBREVIATIONS.items():
            if region and names & set(spellings.split()):
                local = times.tz_localize(zoneinfo.ZoneInfo(region), ambiguous="infer")
                known = local.dropna()
                if {time.tzname() for time in (*known[:: 1 + len(known) // 100], known[-1])} <= names:
                    return local
    return times

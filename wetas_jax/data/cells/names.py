"""Decides when two names of columns or of series are the same."""

import collections
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

# A dash or an underscore counts as a space within a name. A space counts only between digits, so "1 11" is not "11 1".
_DASHES = re.compile(r"(?<=[^\W_])[-_ ]+(?=[^\W_])")
_SPACES = re.compile(r"(?<!\d) | (?!\d)")
_SUFFIX = re.compile(r"\.[a-z]\w{1,6}([.-]\d[\d.-]*)?(\.(gz|bz2|xz))?$", re.IGNORECASE)  # As in pump.csv.1.gz.


def tidy_name(name: object) -> str:
    """Returns a name with normalised accents and spaces, and without invisible characters."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").replace("\u200b", "").split())


@functools.lru_cache(1 << 14)
def folded(name: str) -> str:
    """Returns a form that is equal for names which differ only in case, spaces or Unicode's normal form."""
    return _SPACES.sub("", _DASHES.sub(" ", tidy_name(unicodedata.normalize("NFKC", name).casefold())))


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """Returns the one of `names` that is `wanted`, or else the only one that is when both are `folded`, or None."""
    if (wanted := tidy_name(wanted)) in names:
        return wanted
    matches = [name for name in names if folded(name) == folded(wanted)]
    return matches[0] if len(matches) == 1 else None


class SeriesNames:
    """Looks up series by their names, in a time that does not depend on how many there are."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = dict.fromkeys(names)
        self._whole, self._tails = (collections.defaultdict[tuple[str, ...], list[str]](list) for _ in range(2))
        for name in self._exact:
            self._whole[parts := _parts(name)].append(name)
            for first in range(1, len(parts)):
                self._tails[parts[first:]].append(name)

    def meant(self, wanted: str) -> list[str]:
        """Returns the series that a name may mean. It may have a file's suffix, and either side may lack folders."""
        for name in (wanted, _SUFFIX.sub("", wanted.strip())):
            parts = _parts(name)
            shorter = (self._whole.get(parts[first:]) for first in range(1, len(parts)))
            found = [name] if name in self._exact else self._whole.get(parts) or self._tails.get(parts)
            if found := found or next(filter(None, shorter), None):
                return found
        return []


def _parts(name: str) -> tuple[str, ...]:
    return tuple(folded(part) for part in re.split(r"[/\\]", name) if part not in ("", "."))

"""Finds and reads quality flags, with which a process historian marks the values that it does not trust."""

import logging
import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.text import SWITCHES, as_text, listing, words
from wetas_jax.data.formats.frames import Frames, given_column
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
# These patterns match a column's name in lower case, without spaces. In a column that matches _SAYS_GOOD, yes or 1
# means a good value. In one that matches _SAYS_BAD, it means a bad one.
_SAYS_GOOD = re.compile(r"(is|value|data)?(valid|validity|validité|validez|good|gültig|gültigkeit|gueltigkeit)")
_SAYS_BAD = re.compile(r"(is|value|data)?(bad|invalid|ungültig|questionable)")
_QUALITY = re.compile(
    r"(opc(ua|da)?|data|value|tag|var|item|point)?"
    r"(quality|qual|qualität|qualitaet|qualité|qualite|qualità|calidad|qualidade|kwaliteit|güte|integrity|qc|качество|质量|品質)"
    r"(code|flag|status|text|string|name|id|戳)?"
)
# A column with one of these names may hold quality flags, or the state of the machine or of an alarm. In the second
# case, dropping the flagged values would drop the anomalies themselves.
_PERHAPS = re.compile(r"(opc(ua)?|data|value|tag|var)?(status|flags?|q|estado|état|statut|zustand)(code)?")
# These three patterns match the flags themselves.
_GOOD = re.compile(r"(good|gut|bon|bonne|buen[oa]|buon[oa]|bom|boa|goed|valid|gültig|良好|好)\b.*")
_UNCERTAIN = re.compile(r"(uncertain|doubtful|questionable|unsicher|incertain|incierto)\b.*")
_BAD = re.compile(r"(bad|schlecht|mauvaise?|mal[oa]|ruim|slecht|invalid|ungültig|not (good|valid|connected)|坏)\b.*")
# These words describe a machine's state, and not the quality of a reading.
_STATE = re.compile(r"(ok|normal|hi(gh)?|low?|alarm|alert|warn\w*|critical|trip\w*|run\w*|stop\w*|idle)\b")
_OPC_GOOD = range(192, 220)  # OPC DA's codes for a good value.
_OPC_BAD_BELOW = 64  # In OPC DA, a code whose low byte is below this means a bad value.
_UA_UNCERTAIN = 1 << 30  # OPC UA's status bit for an uncertain value.
_UA_BAD = 1 << 31  # OPC UA's status bit for a bad value.
# Flags of no known scheme are all taken to be bad only if the other flags, whose meaning is settled, cover at least
# this share of the rows.
_USUAL_SHARE = 0.6


def beside_values(frames: Frames, free: Sequence[str]) -> list[str]:
    """Returns the columns of a long table that may flag its values."""
    return [name for name in free if may_flag(name) or _holds_flags(frames.sample[name], by_number=False)]


def beside_channels(file: str, frames: Frames, dialect: Dialect, free: Sequence[str]) -> dict[str, list[str] | None]:
    """Returns the flag columns of a wide table, each with the columns that it applies to, or None for all of them.

    Only a name such as temp_quality ties flags to one channel.
    """
    if given := given_column(file, frames, dialect.quality_column or None, "--quality_column"):
        return {given: _namesakes(frames, given) or None}

    def _is_flag(name: str) -> bool:
        is_tied = _is_named(words(name)[-1]) and _namesakes(frames, name) and frames.sample[name].nunique() < 6
        return bool(is_tied) or _holds_flags(frames.sample[name], by_number=True)

    names = [name for name in free if dialect.quality_column is None and may_flag(name) and _is_flag(name)]
    return {name: _namesakes(frames, name) or None for name in names}


def bad_rows(
    file: str, flags: pd.Series, values: np.ndarray, dialect: Dialect, settled: dict[str, str], *, is_tied: bool = True
) -> np.ndarray:
    """Returns a mask of the rows that a column flags as bad. `values` holds the rows' values as numbers.

    Systems disagree on whether 0 is good or bad. So of the flags of no known scheme, the one that was good in training
    or else the most common is good, if it outnumbers the flags that are known to be good. It is noted in `settled`.

    Flags that are not tied to a value may be about a product or an alarm, whose bad rows are the anomalies themselves.
    They count only where all values are 0 or missing, and otherwise an error asks the user.
    """
    name, (places, spellings) = str(flags.name), pd.factorize(flags, use_na_sentinel=False)
    merged, codes = pd.factorize(pd.Series([_code(one) for one in as_text(pd.Series(spellings))], dtype=object))
    places = merged[places]
    counts = np.bincount(places, minlength=len(codes))
    listed = {_code(one.strip()) for one in (dialect.good_quality or "").split(",")}
    good = [code in listed for code in codes] if dialect.good_quality else _by_scheme(name, list(codes))
    if not (dialect.quality_column or _is_named(name)):
        good = [True if one is None and _STATE.match(str(code)) else one for code, one in zip(codes, good, strict=True)]
    unknown = [code for code in np.argsort(-counts, kind="stable").tolist() if good[code] is None]
    usual = [code for code in unknown if str(codes[code]) == dialect.usual_good_quality]
    if unknown and (usual or counts[unknown[0]] > counts[[verdict is True for verdict in good]].sum()):
        good[first := (usual or unknown)[0]], settled["usual_good_quality"] = True, str(codes[(usual or unknown)[0]])
        unknown.remove(first)
    is_given = bool(dialect.quality_column or dialect.good_quality)
    is_clear = usual or counts[[verdict is not None for verdict in good]].sum() >= _USUAL_SHARE * len(places)
    doubted = [code for code, verdict in enumerate(good) if not verdict and not (is_given or is_tied)]
    doubted += [] if (is_given or _is_named(name)) and is_clear else unknown
    unsure = pd.unique(places[np.isin(places, doubted) & np.nan_to_num(values).reshape(len(places), -1).any(1)])
    if len(unsure):
        raise InputError(
            f"{file} has values whose {name!r} is {listing(map(str, codes[unsure]), 5)}. If that column flags bad "
            f"values, pass --quality_column={shlex.quote(name)} and list any other good flags in --good_quality. "
            "Otherwise pass --quality_column=none."
        )
    if (bad := np.array([not verdict for verdict in good], bool)).any():
        message = "%s: read %d value(s) as missing, since %r is %s (see --quality_column and --good_quality)"
        _LOG.info(message, file, counts[bad].sum(), name, listing(map(str, codes[bad]), 5))
    return bad[places]


def _joined(name: str) -> str:
    return "".join(words(name))


def _is_named(name: str) -> bool:
    """Whether a column's name plainly says that it holds quality flags."""
    return any(pattern.fullmatch(_joined(name)) for pattern in (_QUALITY, _SAYS_GOOD, _SAYS_BAD))


def may_flag(name: str) -> bool:
    """Whether a column's name, or its last word as in temp_quality, suggests quality flags."""
    return any(_is_named(one) or _PERHAPS.fullmatch(_joined(one)) for one in (name, *words(name)[-1:]))


def _namesakes(frames: Frames, flags: str) -> list[str]:
    """Returns the columns that the column `flags` is named after, such as temp or temp_value for temp_quality."""
    stem = words(flags)[:-1]
    return [name for name in frames.columns if name != flags and words(name) in (stem, [*stem, "value"])]


def _holds_flags(sample: pd.Series, *, by_number: bool) -> bool:
    """Whether most cells are words for a quality or, if `by_number`, OPC's codes for a good value."""
    codes = [_code(cell) for cell in as_text(sample[:50])]
    known = [
        by_number and code == _OPC_GOOD[0] if isinstance(code, int) else _by_word(code) is not None for code in codes
    ]
    return 2 * sum(known) > len(known)


def _code(cell: str) -> int | str:
    """Returns a flag as a whole number, or as words in lower case."""
    if re.fullmatch(r"-?[0-9]{1,19}([.,]0*)?", cell):
        return int(re.split("[.,]", cell)[0])
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", cell):
        return int(cell, 16)
    text = " ".join(words(cell))
    return int(SWITCHES[text]) if text in SWITCHES else text


def _by_word(code: str) -> bool | None:
    """Whether a flag in words means a usable value, or None if the words are unknown. Uncertain values are usable."""
    return False if _BAD.fullmatch(code) else True if _GOOD.fullmatch(code) or _UNCERTAIN.fullmatch(code) else None


def _by_scheme(name: str, codes: list[int | str]) -> list[bool | None]:
    """Says of each flag whether its value is usable, or None if no known scheme has that flag."""
    numbers = [code for code in codes if isinstance(code, int)]
    is_opc = any(number in _OPC_GOOD for number in numbers) and (_is_named(name) or _OPC_GOOD[0] in numbers)
    is_ua = any(abs(number) >= _UA_UNCERTAIN for number in numbers)

    def _usable(code: int | str) -> bool | None:
        if isinstance(code, str):
            return _by_word(code) if code else True
        if is_ua or is_opc:
            return not code & _UA_BAD if is_ua else code & 0xFF >= _OPC_BAD_BELOW
        if code in (0, 1) and (_SAYS_GOOD.fullmatch(_joined(name)) or _SAYS_BAD.fullmatch(_joined(name))):
            return bool(code) == bool(_SAYS_GOOD.fullmatch(_joined(name)))
        return None

    return [_usable(code) for code in codes]

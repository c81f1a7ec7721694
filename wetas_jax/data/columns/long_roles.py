"""Recognises a long table, and finds its columns of times, tags, values and quality flags."""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import as_text, is_value, listing, looks_like_date, words
from wetas_jax.data.cells.times import joined
from wetas_jax.data.columns import quality
from wetas_jax.data.columns.clock import clock_columns, holds_epochs, names_time, rises
from wetas_jax.data.columns.fleets import names_series
from wetas_jax.data.formats.frames import Frames, given_column, require_column
from wetas_jax.data.source import Dialect

# Names for the column of tags, with the most likely first. A name in _SURE_TAGS always means tags. The further names in
# _TAGS may also mean machines.
_SURE_TAGS = (
    "field tag tagpath fulltag variable variablen var metric parameter param signal entity datapoint datenpunkt "
    "messstelle messpunkt etiqueta balise тег 变量 变量名 位号 测点"
).split()
_TAGS = (
    _SURE_TAGS
    + "channel kanal sensor point quantity attribute property item topic key measurement display name".split()
)
_VALUE = r"(value|val|reading|wert|messwert|valeur|valor|valore|waarde|wartość|значение|值|数值|値)"
_PLAIN_VALUE = re.compile(rf"((measured|measure|sensor|tag|var|variablen?|numeric|process|item) ?)?{_VALUE}|v")
_OTHER_VALUE = re.compile(rf"\w+ {_VALUE}|\w+(value|wert)|{_VALUE} \w+")
# Some historians have a column of values for each type, such as intvalue and floatvalue.
_TYPE = r"(int|integer|long|float|double|dbl|real|bool|boolean|string|str|text|date|num|numeric)"
_TYPED_VALUE = re.compile(rf"{_TYPE} ?(value|val|v)|(value|val|v) ?{_TYPE}")
_AGGREGATE = re.compile(r"min|max|avg|mean|average|minimum|maximum|sum|count|std|stddev|first|last")
# Exporters put columns with these words beside a value.
_REMARKS = set("quality status flag flags table start stop id unnamed index updated changed good millitm ms ns".split())


class LongRoles(NamedTuple):
    """The columns of a long table, by what they hold."""

    clock: list[str]  # One column of times, or a date and a clock time.
    tag: str | None  # If this is None, all rows belong to one channel.
    values: list[str]  # There are several if each type of value has its own column.
    flags: list[str]  # Columns of quality flags.


def find_long_roles(
    file: str, frames: Frames, dialect: Dialect, label: str | None, channels: Sequence[str] | None
) -> LongRoles | None:
    """Returns the roles of the columns in a long table.

    It returns None for a wide table, and for one whose columns already are the `channels` that a model needs.
    """
    given, sample = dialect.tag_column, frames.sample
    present = [find_name(name, frames.columns) for name in channels or ()]
    if (given or "").lower() == "none" or sample.empty or (len(present) > 1 and all(present)):
        return None
    value = require_column(file, frames, dialect.value_column, "--value_column") if dialect.value_column else None
    flags = list(filter(None, [given_column(file, frames, dialect.quality_column or None, "--quality_column")]))
    taken = [
        value,
        *flags,
        *(find_name(name, frames.columns) for name in (label, dialect.series_column, given) if name),
    ]
    free = [name for name in frames.columns if name not in taken]
    ranks = {name: _TAGS.index(stem) for name in free if (stem := _stem(name, sample[name])) in _TAGS}
    if not (given or value or ranks or _value_names(free)):
        return None
    clock = clock_columns(file, frames, dialect, free)
    free = [name for name in free if name not in clock]
    values = [value] if value else _value_names([name for name in free if name not in ranks])
    if dialect.quality_column is None:
        flags = quality.beside_values(frames, [name for name in free if name not in (*values, *ranks)])
    free = [name for name in free if name not in values and (name not in flags or not values)]
    texts = [name for name in free if not any(map(is_value, as_text(sample[name][:20])))]
    repeats = bool(clock) and joined(sample, clock).duplicated().mean() > 0.3
    # A column of numbers is a tag only under a name such as sensor_id, or where the times repeat.
    ranked = [name for name in sorted(ranks, key=ranks.__getitem__) if name in free]
    named = [name for name in ranked if name in texts or repeats or "id" in words(name)]
    unnamed = [name for name in texts if repeats and values and not names_series(name) and sample[name].nunique() > 1]
    tag = require_column(file, frames, given, "--tag_column") if given else next(iter(named or unnamed), None)
    others = [name for name in free if name not in (tag, *texts) and not _is_remark(frames, name, bool(values))]
    others = [name for name in others if name not in flags] or others
    sure = bool(given or value) or (tag in ranks and ranks[tag] < len(_SURE_TAGS) and (tag in texts or not others))
    found = values or others if sure else values + others
    if clock and (tag or value) and (len(found) == 1 or _are_typed(found)):
        if not (present and all(present) and present != found):
            return LongRoles(clock, tag, found, [name for name in flags if name not in found])
    elif present and all(present):
        return None
    elif sure and clock and found and (given or values or all(_AGGREGATE.fullmatch(one.lower()) for one in found)):
        raise InputError(
            f"{file} has tags in {tag!r}, and any of {listing(found)} may hold their values. Pass one as in "
            f"--value_column={shlex.quote(found[0])}, or pass --tag_column=none to keep all of them as channels."
        )
    elif given or value:
        raise InputError(
            f"--{'tag' if given else 'value'}_column needs a column of times and one of values, which "
            f"--time_column and --value_column can name. {file} has {listing(frames.columns)}."
        )
    return None


def _stem(name: str, sample: pd.Series) -> str:
    """Returns a column's name in the form in which _TAGS lists it, such as "tag" for TagName."""
    stem = re.sub(r"(?<=...)(name|id|type|code)$", "", "".join(words(name)))
    is_node = stem == "node" and str(sample.iloc[0]).lower().startswith("ns=")  # As in OPC UA.
    return "tag" if is_node or words(name) == ["value", "name"] else stem


def _value_names(names: Sequence[str]) -> list[str]:
    """Returns the names that say "value" most plainly."""
    spelled = {name: " ".join(words(name)) for name in names}
    if len(typed := [name for name in names if _TYPED_VALUE.fullmatch(spelled[name])]) > 1:
        return typed
    for pattern in (_PLAIN_VALUE, _TYPED_VALUE, _OTHER_VALUE, re.compile("state")):
        if found := [name for name in names if pattern.fullmatch(spelled[name])]:
            return found
    return []


def _are_typed(names: Sequence[str]) -> bool:
    return bool(names) and all(_TYPED_VALUE.fullmatch(" ".join(words(name))) for name in names)


def _is_remark(frames: Frames, name: str, value_is_named: bool) -> bool:
    """Whether a column of numbers or dates is one that exporters put beside a value, such as a second time."""
    if names_series(name) or _REMARKS & set(words(name)) or names_time(name):
        return True
    cells = as_text(frames.sample[name])
    says_nothing = cells.nunique() == 1 or rises(frames, name) or holds_epochs(frames, name)
    return any(map(looks_like_date, cells[:20])) or (value_is_named and says_nothing)

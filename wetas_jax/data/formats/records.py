"""Reads JSON and JSON lines."""

import json
import re
from typing import Any

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.formats import encoding, tracks
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Typed, from_memory
from wetas_jax.data.source import Dialect

JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
# The group matches half of a surrogate pair. The alternatives before it skip escaped backslashes and whole pairs.
_ESCAPES = re.compile(r"\\\\|\\ud[89ab]\w\w\\ud[c-f]\w\w|(\\ud[89a-f]\w\w)", re.IGNORECASE)
_SPACE = re.compile(r"[\s\ufeff\x1e\x1a]*")


def open_json(file: File, dialect: Dialect) -> Typed:
    content = read_json(file, dialect.encoding)
    try:
        table = None if _is_plain(content) else tracks.as_frame(file.name, content, dialect)
    except RecursionError:
        raise InputError(f"{file.name} is nested too deeply.") from None
    return from_memory(file.name, as_frame(file.name, content) if table is None else table, dialect)


def is_one_record(file: File) -> bool:
    """Whether a file is a small JSON object without a list of numbers or of records, as settings are."""
    if file.suffix != ".json" or file.size > 1 << 16:
        return False
    with file.open() as stream:
        text = stream.read(1 << 16)
    return text.lstrip().startswith(b"{") and not re.search(rb'\[\s*("?-?\d|[\[{])|}\s*{|"\d[^"]*"\s*:', text)


def _is_plain(content: Any) -> bool:
    """Whether JSON is a single table: a list of rows, perhaps under one key, or a list for each column."""
    if isinstance(content, dict) and not {"metric", "error", "resultType"} & content.keys():
        nested = [one for one in content.values() if tracks.holds_lists(one)]
        return not nested or (len(nested) == 1 and isinstance(nested[0], list) and _is_plain(nested[0]))
    return isinstance(content, list) and not any(map(tracks.holds_lists, content[:100]))


def read_json(file: File, chosen_encoding: str | None) -> Any:
    """Returns the JSON value in a file, or a list of the values if there are several, as in JSON lines."""
    content = file.read(limits.MAX_JSON_BYTES, "Save it as CSV or Parquet, or split it.")
    text = whole_characters(encoding.decoded(file, content, chosen_encoding))
    decoder, values, position = json.JSONDecoder(), [], 0
    try:
        while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file.name}, line {error.lineno}: not valid JSON ({error.msg}). Correct or remove it."
        ) from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{file.name} is nested too deeply, or holds a number of thousands of digits.") from error
    if not values:
        raise InputError(f"{file.name} is empty.")
    return values[0] if len(values) == 1 else values


def whole_characters(text: str) -> str:
    """Replaces each escaped half of a surrogate pair in JSON text by the replacement character.

    JSON can spell such a half, but it is not a character and cannot be stored as text.
    """
    return _ESCAPES.sub(lambda found: "\\ufffd" if found[1] else found[0], text) if "\\u" in text else text


def as_frame(name: str, content: Any) -> pd.DataFrame:
    """Returns JSON as a table. The JSON may hold a list of records, a list of rows, or a list for each column.

    The table may also stand under one key of an object, beside other keys. Nested keys are joined by dots.
    """
    if isinstance(content, dict):
        lists = {key: value for key, value in content.items() if isinstance(value, list)}
        tables = [value for value in lists.values() if value and isinstance(value[0], dict | list)]
        if isinstance(content.get("columns"), list) and len(tables) == 1 and isinstance(tables[0][0], list):
            content = [dict(zip(map(str, content["columns"]), _cells(row), strict=False)) for row in tables[0]]
        elif len(tables) == 1:
            content = tables[0]
        elif lists and len({len(value) for value in lists.values()}) == 1:
            content = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
        elif content and all(isinstance(value, dict) for value in content.values()):
            content = _from_mappings(content)
        else:
            content = [content]
    if not isinstance(content, list) or not content:
        raise InputError(f'{name} holds no table. Write one object per row, such as {{"time": ..., "flow": ...}}.')
    try:
        rows = [_flat(row) if isinstance(row, dict) else dict(enumerate(_cells(row))) for row in content]
    except RecursionError:
        raise InputError(f"{name} is nested too deeply.") from None
    limits.check_size(name, len(rows), len(columns := dict.fromkeys(key for row in rows for key in row)))
    if len(rows) * len(columns) > limits.MAX_JSON_BYTES // 2:
        raise InputError(f"{name} has {len(columns):,} different keys, most of them in few rows. Save it as Parquet.")
    frame = pd.DataFrame(rows, dtype=object).infer_objects()
    numbered = all(isinstance(key, int) for key in columns)
    return frame.set_axis(pd.RangeIndex(len(columns)) if numbered else frame.columns.astype(str), axis=1)


def _from_mappings(content: dict[str, dict]) -> list[dict]:
    """Returns the records in {column: {row: value}} or {row: {column: value}}, which are the layouts of pandas.

    The key of a row is a row number or a time. A time becomes the column "time".
    """
    if not all(key[:1].isdigit() for key in content):
        rows = dict.fromkeys(key for column in content.values() for key in column)
        content = {row: {name: column.get(row) for name, column in content.items()} for row in rows}
    counted = all(key.isdecimal() and len(key) < 9 for key in content)
    return [row if counted else {"time": key} | row for key, row in content.items()]


def _cells(row: Any) -> list:
    return [
        json.dumps(cell) if isinstance(cell, list | dict) else cell
        for cell in (row if isinstance(row, list) else [row])
    ]


def _flat(record: dict, prefix: str = "") -> dict:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = json.dumps(value) if isinstance(value, list) else value
    return flat

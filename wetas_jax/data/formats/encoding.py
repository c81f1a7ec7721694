"""Turns the bytes of a file into text. chardet tells the encoding, and --encoding overrules it."""

import contextlib
import dataclasses
import io
import logging
import re
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_MARKED = ("utf-8-sig", "utf-16", "utf-32")  # A byte order mark proves these, whatever --encoding says.
# A table has too few words to tell code pages apart, so the only one on offer is that of Western Windows.
_DETECTED = (*_MARKED, "utf-8", "utf-16-le", "utf-16-be", "cp1252")
# Almost any bytes are valid in that code page. These are a word of another script, or an accent in UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff](?:[\x80-\xff]{3}|(?<=[\xc2\xc3])[\x80-\xbf])")
_PADDING = re.compile(bytes(8) + b"+")  # A logger that loses power leaves a run of zeros.


def declared(head: bytes, file: File, chosen: str | None) -> str | None:
    """Returns the encoding of a file that begins with `head`, or None if plain ASCII leaves it open.

    `chosen` is --encoding. `head` may end within a character, so its last bytes count only if they are ASCII.
    """
    try:
        "".encode(chosen or "ascii")
    except LookupError:
        raise InputError(f"Unknown --encoding {chosen!r}; use a name such as utf-8 or cp1252.") from None
    return _detected(head.rstrip(bytes(range(128, 256))), file, chosen)


def with_usual(file: File, dialect: Dialect) -> Dialect:
    """Returns the dialect with the encoding that training was given, unless the file is in UTF-8."""
    if dialect.usual_encoding and not dialect.encoding:
        with file.open() as stream:
            head = stream.read(1 << 22)
        if "\ufffd" in head.decode(errors="replace")[:-1]:
            return dataclasses.replace(dialect, encoding=dialect.usual_encoding)
    return dialect


def survey(file: File, encoding: str | None) -> tuple[str, int]:
    """Returns a file's encoding, and an upper bound on its number of lines.

    If `encoding` is None, it is detected where the first byte that is not ASCII is.
    """
    ends = 0  # Line feeds and carriage returns. Either may end a line.
    with file.open() as stream:
        while block := stream.read(1 << 22) + stream.readline(limits.MAX_LINE_BYTES):
            codes = np.frombuffer(block, np.uint8)
            ends += int(np.count_nonzero(codes == 10)) + (int(np.count_nonzero(codes == 13)) if b"\r" in block else 0)
            encoding = encoding or (None if block.isascii() else _detected(block, file, None))
    return encoding or "utf-8", ends + 1


@contextlib.contextmanager
def opened(file: File, encoding: str, chosen: str | None) -> Iterator[TextIO]:
    """Opens a file as text. A byte that does not fit is refused, unless the user has `chosen` the encoding."""
    with file.open() as stream:
        try:
            yield io.TextIOWrapper(stream, encoding, "replace" if chosen else "strict")
        except UnicodeError as error:
            raise InputError(
                f"{file.name} is not {encoding} throughout. Name its encoding with --encoding, and any bytes that do "
                "not fit are replaced."
            ) from error


def decoded(file: File, content: bytes, chosen: str | None) -> str:
    """Returns the text of a file that has been read whole."""
    whole = file._replace(content=content)
    with opened(whole, survey(whole, declared(content[: 1 << 22], file, chosen))[0], chosen) as text:
        return text.read()


def _detected(content: bytes, file: File, chosen: str | None) -> str | None:
    if content.isascii() and b"\0" not in content[:16]:
        return chosen
    import chardet  # Plain ASCII does not need it.

    content = _PADDING.sub(b"", content).removesuffix(b"\x1a")
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_DETECTED, compat_names=False)
    name = chosen if chosen and found["encoding"] not in _MARKED else found["encoding"]
    if name is None or "\0" in content[:16].decode(name, "replace"):
        raise InputError(f"{file.name} is not a text table. Give it its right suffix, or name its --encoding.")
    if not chosen and name == "cp1252" and _NOT_WESTERN.search(content):
        raise InputError(
            f"{file.name} is not wholly UTF-8, UTF-16 or Windows-1252. Name its encoding, as in --encoding=cp1251, "
            "gb18030, cp932 or utf-8."
        )
    if not name.startswith("utf-8"):
        _LOG.info("%s: read as %s. If names look garbled, pass the file's --encoding.", file.name, name)
    return name

"""Finds a text file's encoding."""

import codecs
import itertools
import logging
import re
from typing import NamedTuple

import charset_normalizer
import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.formats import east_asian
from wetas_jax.data.formats.discovery import File

_LOG = logging.getLogger(__name__)
# The encoding that each byte order mark stands for.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1252",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]
_SAMPLE_LINES = 200  # A code page is guessed from this many lines that are not plain ASCII.


class Survey(NamedTuple):
    """What one pass over a text file finds."""

    encoding: str
    most_lines: int  # An upper bound on the number of lines.


def declared(head: bytes, file: File, chosen: str | None) -> str | None:
    """Returns the encoding that a file's first bytes prove, or else `chosen`, which is the value of --encoding.

    It raises an error if the bytes are not text.
    """
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return marked
    even, odd = head[0:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) > min(len(head), 4096) / 4 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if head.rstrip(b"\0")[:4096].count(0) > 2 or head.startswith((b"PK\3\4", b"%PDF")):
        raise InputError(f"{file.name} is not a text table. Give it its right suffix, or save it as CSV or Parquet.")
    try:
        "".encode(chosen or "ascii")
    except LookupError:
        raise InputError(f"Unknown --encoding {chosen!r}; use a name such as utf-8 or cp1252.") from None
    return chosen


def survey(file: File, encoding: str | None) -> Survey:
    """Counts a file's line ends and, if `encoding` is None, detects the encoding.

    It reads the whole file, since the first byte that is not UTF-8 may be anywhere.
    """
    decoder = codecs.getincrementaldecoder("utf-8")()
    ends = 0  # Line feeds and carriage returns. Either may end a line.
    with file.open() as stream:
        while block := stream.read(1 << 22):
            codes = np.frombuffer(block, np.uint8)
            ends += int(np.count_nonzero(codes == 10)) + (int(np.count_nonzero(codes == 13)) if b"\r" in block else 0)
            try:
                if encoding is None and (decoder.getstate()[0] or not block.isascii()):
                    decoder.decode(block)
            except UnicodeDecodeError:
                encoding = _code_page(block)
                _LOG.info("%s is not valid UTF-8; read as %s (--encoding overrides this)", file.name, encoding)
    return Survey(encoding or "utf-8", ends + 1)


def decoded(file: File, content: bytes, chosen: str | None) -> str:
    """Returns the text of a file that has been read whole."""
    known = declared(content[:4096], file, chosen)
    return content.decode(survey(file._replace(content=content), known).encoding, "replace")


def _code_page(block: bytes) -> str:
    """Guesses the encoding of a block of text that is not valid UTF-8."""
    lines = [line for line in block.splitlines() if not line.isascii()]
    as_utf8 = b"\n".join(lines[:_SAMPLE_LINES]).decode(errors="replace")
    if 3 * as_utf8.count("\ufffd") < sum(not character.isascii() for character in as_utf8):
        return "utf-8"  # The text is UTF-8 with a few stray bytes.
    # A long table may begin with thousands of rows of one tag, so lines that differ only in digits count as one. They
    # then take turns to fill the sample, because the library guesses badly from a very short text.
    distinct = {line.translate(None, b"0123456789"): line for line in lines}
    sample = b"\n".join(itertools.islice(itertools.cycle(distinct.values()), min(len(lines), _SAMPLE_LINES)))
    # Western text has its few accents among ASCII letters; other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", block) else "cp1252"
    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    # The library often mistakes the code page of East Asian text that has only a few words.
    return east_asian.likeliest(sample, best.encoding) if best else "latin-1"

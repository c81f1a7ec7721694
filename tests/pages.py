"""Reads the manual's Markdown: its pages, their fenced blocks, and the commands in those."""

import itertools
import re
import shlex
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
}
_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)


class Command(NamedTuple):
    words: tuple[str, ...]
    piped_from: tuple[str, ...] = ()  # The command whose output is this one's input.

    def __str__(self):
        return shlex.join(self.words)


def languages(page):
    return {language for language, _ in _FENCED.findall(PAGES[page])}


def blocks(page, language):
    return [text for found, text in _FENCED.findall(PAGES[page]) if found == language]


def prose(page):
    """Returns the page without its fenced blocks."""
    return _FENCED.sub("", PAGES[page])


def commands(page):
    """Returns the commands of the page's bash blocks. `python -m wetas_jax.NAME` is spelled `wetas NAME` in them."""
    found = []
    for line in "".join(blocks(page, "bash")).replace("\\\n", "").splitlines():
        for words in _divided(shlex.split(line, comments=True), "&&"):
            *producers, consumer = map(_plain, _divided(words, "|"))
            found.append(Command(consumer, *producers))
    return found


def _divided(words, separator):
    return [list(part) for is_separator, part in itertools.groupby(words, separator.__eq__) if not is_separator]


def _plain(words):
    line = shlex.join(words).removeprefix(".venv/bin/")
    return tuple(shlex.split(re.sub(r"^python -m wetas_jax\.", "wetas ", line)))

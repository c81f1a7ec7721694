"""Undoes the reading of a name in the wrong Chinese, Japanese or Korean code page."""

import itertools


def misreadings(name: str) -> set[str]:
    """Returns each text that `name` becomes if it is written in one of the code pages and read in another."""
    pairs = itertools.permutations(("gb18030", "big5", "cp949", "cp932"), 2)
    return {name.encode(written, "replace").decode(read, "replace") for written, read in pairs}

"""Divides the files of an input into groups that are worked on one at a time, and shares those among the hosts."""

import collections
from collections.abc import Mapping
from typing import NamedTuple

from wetas_jax.data.series import recording_of

LONG_BYTES = 4 << 20  # A larger file is a group of its own, and smaller ones fill a group up to this size.
_GROUPS_PER_HOST = 4  # With several hosts, groups are small enough for each host to get about this many.


class Group(NamedTuple):
    names: list[str]
    host: int


def groups(sizes: Mapping[str, int], hosts: int) -> list[Group]:
    """Returns the groups of files in the files' order, so that each host gets about the same total of `sizes` in bytes.

    Parts of one recording, such as train/x and test/x, may share a norm. So they stay in one group, and so do the
    files between them.
    """
    last = {recording_of(name): place for place, name in enumerate(sizes)}
    most = LONG_BYTES if hosts == 1 else min(LONG_BYTES, sum(sizes.values()) // (_GROUPS_PER_HOST * hosts))
    parts, totals, bound_until = list[list[str]](), list[int](), -1
    for place, (name, size) in enumerate(sizes.items()):
        if place > bound_until and (not parts or totals[-1] + size > most):
            parts.append([])
            totals.append(0)
        parts[-1].append(name)
        totals[-1], bound_until = totals[-1] + size, max(bound_until, last[recording_of(name)])
    loads, owners = collections.Counter(dict.fromkeys(range(hosts), 0)), {}
    for index in sorted(range(len(parts)), key=lambda index: -totals[index]):
        owners[index] = min(loads, key=loads.__getitem__)
        loads[owners[index]] += totals[index]
    return [Group(names, owners[index]) for index, names in enumerate(parts)]

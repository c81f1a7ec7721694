"""Soft-DTW by listing every path, and by the plain recursion in float64."""

from fractions import Fraction
from itertools import combinations
from math import ceil, floor

import numpy as np
from scipy.special import logsumexp, softmax

STEPS = {"standard": ((1, 1), (0, 1), (1, 0)), "segment": ((1, 1), (0, 1))}


def paths(rows, columns, moves):
    if min(rows, columns) < 1:
        return []
    if rows == columns == 1:
        return [[(0, 0)]]
    return [[*path, (rows - 1, columns - 1)] for i, j in STEPS[moves] for path in paths(rows - i, columns - j, moves)]


def enumerated(cost, gamma, moves, ends="closed"):
    """Paths come diagonal-first from the last cell, so the first minimum is the promised tie-break."""
    rows, columns = cost.shape
    stretches = combinations(range(columns + 1), 2) if ends == "open" else [(0, columns)]
    every = [[(i, a + j) for i, j in path] for a, b in stretches for path in paths(rows, b - a, moves)]
    masks = np.zeros((len(every), *cost.shape))
    for mask, path in zip(masks, every, strict=True):
        mask[tuple(zip(*path, strict=True))] = 1
    totals = np.where(masks > 0, cost, 0).sum((1, 2))
    if gamma == 0:
        return totals.min(), masks[totals.argmin()]
    return -gamma * logsumexp(-totals / gamma), np.tensordot(softmax(-totals / gamma), masks, 1)


def recursive(cost, gamma, moves):
    """The alignment comes from the sums before and after a cell, not from a backward recursion."""

    def sums(cost):
        r = np.full(np.add(cost.shape, 1), -np.inf)
        r[0, 0] = 0
        for i, j in np.ndindex(cost.shape):
            r[i + 1, j + 1] = (
                np.logaddexp.reduce([r[i + 1 - a, j + 1 - b] for a, b in STEPS[moves]]) - cost[i, j] / gamma
            )
        return r[1:, 1:]

    before, after = sums(cost), sums(cost[::-1, ::-1])[::-1, ::-1]
    return -gamma * before[-1, -1], np.exp(before + after + np.where(np.isinf(cost), 0, cost) / gamma - before[-1, -1])


def banded(cost, band):
    rows, columns = cost.shape
    reach, result = Fraction(band * min(rows, columns), rows), np.full(cost.shape, np.inf)
    for i in range(rows):
        span = slice(
            max(0, floor(Fraction(i * columns, rows) - reach)),
            ceil(Fraction((i + 1) * columns, rows) + reach),
        )
        result[i, span] = cost[i, span]
    return result


def cheapest(cost, moves):
    """Returns the cells of the cheapest path. Walking back, ties go to the diagonal, then to the left."""
    steps = [(1, 1), (0, 1), (1, 0)][: 3 if moves == "standard" else 2]
    total = {(-1, -1): 0}

    def before(row, column):
        return min(((row - down, column - right) for down, right in steps), key=lambda cell: total.get(cell, np.inf))

    for cell in np.ndindex(cost.shape):
        total[cell] = cost[cell] + total.get(before(*cell), np.inf)
    cells = [cell]
    while cells[-1] != (0, 0):
        cells.append(before(*cells[-1]))
    return cells[::-1]

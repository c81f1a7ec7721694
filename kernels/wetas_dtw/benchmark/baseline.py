"""The paper's Algorithm 2 in serial numba: the baseline for the two moves."""

import numba
import numpy as np

_FAR = 1e30  # Stands for infinity, which fast-math may assume away.


@numba.njit(fastmath=True, inline="always")
def _exp(x: float) -> np.float32:
    return np.exp(np.float32(x)) if x > -80 else np.float32(0)  # Underflow takes a slow path.


@numba.njit(fastmath=True, error_model="numpy")
def value_and_alignment(cost: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns each example's soft-DTW value and its expected alignment.

    exp and log are float32, for speed. R is float64, since the backward pass subtracts nearly equal sums.
    """
    batch, labels, time = cost.shape
    values, alignments = np.empty(batch, cost.dtype), np.zeros_like(cost)
    r, e, rate = np.full((labels + 1, time + 1), _FAR), np.zeros((labels + 2, time + 2)), 1 / gamma
    r[0, 0] = 0
    for b in range(batch):
        delta = cost[b]
        for i in range(1, labels + 1):
            for t in range(i, time - labels + i + 1):  # No path reaches the other cells.
                diagonal, left = r[i - 1, t - 1], r[i, t - 1]
                r[i, t] = (
                    delta[i - 1, t - 1]
                    + min(diagonal, left)
                    - gamma * np.log(np.float32(1) + _exp(-abs(diagonal - left) * rate))
                )
        values[b] = r[labels, time]
        for i in range(labels, 0, -1):
            last = time - labels + i
            for t in range(last, i - 1, -1):
                total = 1.0 if i == labels and t == time else 0.0
                if t < last:
                    total += e[i, t + 1] * _exp((r[i, t + 1] - r[i, t] - delta[i - 1, t]) * rate)
                if i < labels:
                    total += e[i + 1, t + 1] * _exp((r[i + 1, t + 1] - r[i, t] - delta[i, t]) * rate)
                e[i, t] = alignments[b, i - 1, t - 1] = total
    return values, alignments

"""Other libraries' soft-DTW between series.

Each adapter takes (x, y, gamma), and returns a function that computes the values and their gradient by x.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

Call = Callable[[], tuple[Any, Any]]


def jitted(values: Callable[..., jax.Array], *arguments: np.ndarray) -> Call:
    """Returns a compiled function for each example's value, and the gradient of their sum by the first argument."""

    def _total(*inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (result := values(*inputs)).sum(), result

    function, on_device = jax.jit(jax.grad(_total, has_aux=True)), jax.device_put(arguments)

    def _call() -> tuple[Any, Any]:
        gradient, result = function(*on_device)
        return result, gradient.block_until_ready()

    return _call


def pysdtw(x: np.ndarray, y: np.ndarray, gamma: float) -> Call:
    import pysdtw
    import torch

    device = "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"
    loss = pysdtw.SoftDTW(gamma=gamma, use_cuda=device == "cuda")
    left, right = torch.tensor(x, requires_grad=True, device=device), torch.tensor(y, device=device)

    def _call() -> tuple[Any, Any]:
        values = loss(left, right)
        return values.detach().cpu(), torch.autograd.grad(values.sum(), left)[0].cpu()

    return _call


def tslearn(x: np.ndarray, y: np.ndarray, gamma: float) -> Call:
    from tslearn.metrics import SoftDTW, SquaredEuclidean

    def _one(left: np.ndarray, right: np.ndarray) -> tuple[float, np.ndarray]:
        cost = SquaredEuclidean(left, right)
        solver = SoftDTW(cost, gamma=gamma)
        return solver.compute(), cost.jacobian_product(solver.grad())

    return lambda: tuple(zip(*map(_one, x, y), strict=True))


def ott(x: np.ndarray, y: np.ndarray, gamma: float) -> Call:
    from ott.geometry import costs

    return jitted(jax.vmap(costs.SoftDTW(gamma=gamma)), x, y)


PEERS = {"pysdtw": pysdtw, "tslearn": tslearn, "ott-jax": ott}

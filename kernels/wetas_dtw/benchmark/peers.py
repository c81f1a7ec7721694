"""Adapters for other libraries. Each takes its input, and returns a function that computes the result.

- Those in `SEGMENT` take (cost, gamma), and give the values and their gradient.
- Those in `STANDARD` take (x, y, gamma), and give the values, or their total, and the gradient by x.
- Those in `HARD_VALUES` take a cost, and give a tuple that holds the values.
- Those in `PATHS` take a cost, and give each example's path.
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


def numba(cost: np.ndarray, gamma: float) -> Call:
    from wetas_dtw.benchmark.baseline import value_and_alignment

    return lambda: value_and_alignment(cost, gamma)


def pysdtw(x: np.ndarray, y: np.ndarray, gamma: float) -> Call:
    import pysdtw

    return _with_torch(pysdtw.SoftDTW(gamma=gamma, use_cuda=_torch_device() == "cuda"), x, y)


def ddtw(x: np.ndarray, y: np.ndarray, gamma: float) -> Call:
    import ddtw

    backend = "cuda_cpp" if _torch_device() == "cuda" else "cpu_numba"
    mean = ddtw.SDTW(gamma=gamma, normalization="none", backend=backend)
    return _with_torch(lambda left, right: len(x) * mean(left, right), x, y)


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


def torchdtw_values(cost: np.ndarray) -> Callable[[], tuple[Any]]:
    import torch
    import torchdtw

    device, (batch, rows, columns) = _torch_device(), cost.shape
    matrices = torch.tensor(cost, device=device)
    # torchdtw divides each value by the length of its path.
    steps = torch.tensor([len(torchdtw.dtw_path(one)) for one in matrices], device=device)
    sizes = torch.full((batch,), rows, device=device), torch.full((1,), columns, device=device)
    return lambda: _awaited(steps * torchdtw.dtw_batch(matrices[:, None], *sizes, symmetric=False)[:, 0])


def torchdtw_paths(cost: np.ndarray) -> Callable[[], list[Any]]:
    import torch
    import torchdtw

    matrices = torch.tensor(cost)  # It finds paths on the CPU only, and one at a time.
    return lambda: [torchdtw.dtw_path(one) for one in matrices]


def _torch_device() -> str:
    import torch

    return "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"


def _with_torch(loss: Callable[[Any, Any], Any], x: np.ndarray, y: np.ndarray) -> Call:
    import torch

    left, right = torch.tensor(x, requires_grad=True, device=_torch_device()), torch.tensor(y, device=_torch_device())

    def _call() -> tuple[Any, Any]:
        values = loss(left, right)
        return _awaited(values.detach(), torch.autograd.grad(values.sum(), left)[0])

    return _call


def _awaited(*tensors: Any) -> Any:
    """Returns the tensors once they have been computed. Like our own results, they stay on their device."""
    import torch

    if tensors[0].is_cuda:
        torch.cuda.synchronize()
    return tensors


SEGMENT = {"numba": numba}
STANDARD = {"pysdtw": pysdtw, "dDTW": ddtw, "tslearn": tslearn, "ott-jax": ott}
HARD_VALUES = {"torchdtw": torchdtw_values}
PATHS = {"torchdtw": torchdtw_paths}

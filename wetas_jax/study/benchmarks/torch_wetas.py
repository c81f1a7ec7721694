"""The paper's model and loss in straightforward PyTorch, with soft-DTW in numba: a rival and an oracle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from wetas_dtw.benchmark.baseline import value_and_alignment
from wetas_jax.methods.paper.settings import PaperConfig


class _SoftDTW(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, cost: torch.Tensor, gamma: float) -> torch.Tensor:
        values, alignment = value_and_alignment(cost.detach().numpy(), gamma)
        context.save_for_backward(torch.from_numpy(alignment))
        return torch.from_numpy(values)

    @staticmethod
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor, None]:
        return cotangents[0][:, None, None] * context.saved_tensors[0], None


class TorchWetas:
    """Starts from the JAX model's parameters, under the same names. Kernels are stored as conv1d takes them."""

    def __init__(self, params: Mapping[str, np.ndarray], config: PaperConfig) -> None:
        self._config = config
        layouts = {
            name: array.reshape(-1, *array.shape[-2:]).T if array.ndim > 1 else array for name, array in params.items()
        }
        self.params = {
            name: torch.tensor(np.ascontiguousarray(array), requires_grad=True) for name, array in layouts.items()
        }
        self._optimizer = torch.optim.Adam(self.params.values(), config.learning_rate)

    def step(self, x: np.ndarray, y: np.ndarray) -> float:
        """One update. Returns the loss before it."""
        self._optimizer.zero_grad()
        loss = self._loss(torch.from_numpy(x).transpose(1, 2), torch.from_numpy(y).float())
        loss.backward()
        self._optimizer.step()
        return loss.item()

    def gradients(self) -> dict[str, np.ndarray]:
        """Of the last step, flattened in the JAX model's order."""
        return {
            name: (np.zeros(p.shape) if p.grad is None else p.grad.numpy()).T.ravel() for name, p in self.params.items()
        }

    def _conv(self, name: str, x: torch.Tensor, dilation: int = 1) -> torch.Tensor:
        kernel = self.params[f"{name}/kernel"]
        past = (kernel.shape[2] - 1) * dilation
        return functional.conv1d(
            functional.pad(x, (past, 0)) if past else x,
            kernel,
            self.params[f"{name}/bias"],
            dilation=dilation,
        )

    def _loss(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        config, time = self._config, x.shape[2]
        x, skips = self._conv("input", x), torch.zeros(())
        for n in range(config.n_layers):
            u = self._conv(f"blocks/{n}/conv", x, config.kernel_size**n)
            gated = u.tanh() * u.sigmoid()
            skips = skips + self._conv(f"blocks/{n}/skip", gated)
            if n < config.n_layers - 1:
                x = x + self._conv(f"blocks/{n}/residual", gated)
        h = self._conv("head/output", self._conv("hidden", skips.relu()).relu())
        pooled = h.max(2, keepdim=True).values if config.pooling == "max" else h.mean(2, keepdim=True)
        points, window = self._conv("head/score", h), self._conv("head/score", pooled)[:, 0, 0]

        with torch.no_grad():
            low, high = points.amin(2, keepdim=True), points.amax(2, keepdim=True)
            peaks = functional.max_pool1d(
                (points - low) / (high - low), -(-time // config.label_length), ceil_mode=True
            )
            order = functional.pad((peaks[:, 0] >= (config.threshold or 0)).float(), (1, 1))

        def _cost(label: torch.Tensor) -> torch.Tensor:
            cost = label[:, :, None] * functional.softplus(-points) + (1 - label[:, :, None]) * functional.softplus(
                points
            )
            return _SoftDTW.apply(cost, config.gamma) / time

        hinge = (_cost(order * y[:, None]) - _cost(order * (1 - y[:, None])) + config.margin).relu()
        return functional.binary_cross_entropy_with_logits(window, y) + hinge.mean()

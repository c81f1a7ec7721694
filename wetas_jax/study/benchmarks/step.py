"""The paper preset's training step at the GHL shape, beside PyTorch eager."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

from wetas_dtw.benchmark.timing import interleaved
from wetas_jax.base.errors import InputError
from wetas_jax.methods.paper.settings import PAPER_SETTINGS, PaperConfig
from wetas_jax.study.benchmarks.options import Options
from wetas_jax.study.benchmarks.paper_step import GHL_SHAPE, paper_step
from wetas_jax.study.benchmarks.torch_wetas import TorchWetas

_BATCH, _TIME, _CHANNELS = GHL_SHAPE
_SQUARE = 2048


def measure_step(options: Options) -> dict[str, Any]:
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        raise InputError("This benchmark compares on one CPU device. Run it with JAX_PLATFORMS=cpu.")
    config = PaperConfig(**PAPER_SETTINGS["ghl"])
    x, y, params, _, ours = paper_step(config, GHL_SHAPE)
    rival = TorchWetas(params, config)

    (_, moments, totals), their_loss = ours(), rival.step(x, y)
    # After one step, Adam's first moment is a tenth of the gradient.
    theirs = np.concatenate([rival.gradients()[name] for name in params])
    gradient = np.concatenate([10 * moments[0].mu[name].ravel() for name in params])
    square, tensor, product = jnp.ones((_SQUARE, _SQUARE)), torch.ones(_SQUARE, _SQUARE), jax.jit(jnp.dot)
    contenders = {
        "wetas_jax": ours,
        "torch": lambda: rival.step(x, y),
        "jax product": lambda: product(square, square).block_until_ready(),
        "torch product": lambda: tensor @ tensor,
    }
    seconds = interleaved(contenders, 9)
    peak = 2 * _SQUARE**3 / min(seconds["jax product"], seconds["torch product"])
    # Per point: three passes over each block but the last residual, and over one layer of the head; one over the other.
    width = config.hidden_size
    operations = 2 * _BATCH * _TIME * (3 * 4 * config.n_layers * width**2 + width**2 + 2 * 2 * _CHANNELS * width)
    return {
        "wetas_jax_ms": round(1000 * seconds["wetas_jax"]),
        "torch_ms": round(1000 * seconds["torch"]),
        "speedup": round(seconds["torch"] / seconds["wetas_jax"], 2),
        "product_gflops": round(peak / 1e9),
        "share_of_product_throughput": round(operations / seconds["wetas_jax"] / peak, 2),
        "loss_difference": abs(float(totals[:2].sum()) / _BATCH / their_loss - 1),
        "gradient_difference": float(np.linalg.norm(gradient - theirs) / np.linalg.norm(theirs)),
    }

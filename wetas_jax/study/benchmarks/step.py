"""The paper preset's training step at the GHL shape, beside PyTorch eager."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

from wetas_dtw.benchmark.timing import interleaved
from wetas_jax.base.errors import InputError
from wetas_jax.methods.paper.learner import PaperLearner
from wetas_jax.methods.paper.settings import PAPER_SETTINGS, PaperConfig
from wetas_jax.study.benchmarks.options import Options
from wetas_jax.study.benchmarks.torch_wetas import TorchWetas
from wetas_jax.training.learner import Batch
from wetas_jax.training.steps import make_steps

_BATCH, _TIME, _CHANNELS, _SQUARE = 32, 1000, 19, 2048


def measure(options: Options) -> dict[str, Any]:
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        raise InputError("This benchmark compares on one CPU device. Run it with JAX_PLATFORMS=cpu.")
    rng, config = np.random.default_rng(0), PaperConfig(**PAPER_SETTINGS["ghl"])
    x, y = rng.standard_normal((_BATCH, _TIME, _CHANNELS), np.float32), np.arange(_BATCH) % 3 == 0
    steps = make_steps(PaperLearner, config, _CHANNELS, _TIME)
    params = steps.initial_params()
    rival, state = TorchWetas(params, config), steps.learner.optimizer(1).init(params)
    fill = np.arange(steps.shard(_BATCH))
    batch = Batch(x[None, fill % _BATCH], None, y[None, fill % _BATCH], (fill < _BATCH)[None].astype(np.float32), None)
    ours = functools.partial(steps.update(1), *jax.device_put((params, state)), batch, np.zeros(1, np.float32))

    (_, moments, totals), their_loss = ours(), rival.step(x, y)
    # After one step, Adam's first moment is a tenth of the gradient.
    theirs = np.concatenate([rival.gradients()[name] for name in params])
    gradient = np.concatenate([10 * moments[0].mu[name].ravel() for name in params])
    square, tensor, product = jnp.ones((_SQUARE, _SQUARE)), torch.ones(_SQUARE, _SQUARE), jax.jit(jnp.dot)
    contenders = {
        "wetas_jax": lambda: jax.block_until_ready(ours()),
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

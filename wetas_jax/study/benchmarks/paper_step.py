"""The paper preset's training step on a simulated batch, ready to be timed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from wetas_jax.methods.paper.learner import PaperLearner
from wetas_jax.methods.paper.settings import PaperConfig
from wetas_jax.training.learner import Batch
from wetas_jax.training.steps import Params, local_positions, make_steps

GHL_SHAPE = (32, 1000, 19)  # Batch x time x channels.


class PaperStep(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    params: Params
    backend: str
    call: Callable[[], Any]  # Makes the first update on all devices, and waits for its result.


def paper_step(config: PaperConfig, shape: tuple[int, int, int]) -> PaperStep:
    size, time, channels = shape
    x, y = np.random.default_rng(0).standard_normal(shape, np.float32), np.arange(size) % 3 == 0
    steps = make_steps(PaperLearner, config, channels, time)
    params, places = steps.initial_params(), local_positions(steps.shard(size))
    batch = Batch(x[places % size], None, y[places % size], (places < size).astype(np.float32))
    update, votes = steps.update(1), np.zeros(len(places), np.float32)
    state = params, steps.learner.optimizer(1).init(params)
    # In training the state already lies on the devices, where the previous update left it.
    placed = jax.device_put(state, jax.tree.map(lambda array: array.sharding, update(*state, batch, votes)[:2]))
    return PaperStep(
        x=x,
        y=y,
        params=params,
        backend=steps.learner.backend,
        call=lambda: jax.block_until_ready(update(*placed, batch, votes)),
    )

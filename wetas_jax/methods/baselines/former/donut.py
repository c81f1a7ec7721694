"""Donut, with the whole gradient clipped at once."""

import optax

from wetas_jax.methods.baselines import donut
from wetas_jax.methods.baselines.unsupervised import LARGEST_GRADIENT


class Donut(donut.Donut):
    def clipping(self) -> optax.GradientTransformation:
        return optax.clip_by_global_norm(LARGEST_GRADIENT)

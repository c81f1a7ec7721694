"""The first release's Donut, which clips the norm of the whole gradient instead of each tensor's."""

import optax

from wetas_jax.methods.baselines import donut
from wetas_jax.methods.baselines.unsupervised import LARGEST_GRADIENT


class Donut(donut.Donut):
    def clipping(self) -> optax.GradientTransformation:
        return optax.clip_by_global_norm(LARGEST_GRADIENT)

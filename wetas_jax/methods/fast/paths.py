"""Chooses which work the CPU kernel takes over from JAX. Either path gives the same results, up to rounding."""

from typing import NamedTuple

import jax

from wetas_jax.methods.fast import fused, kernel
from wetas_jax.methods.fast.settings import FastConfig


class KernelWork(NamedTuple):
    """The work that the kernel does. The measures of windows are no choice, as they use it wherever it was built."""

    new_windows: bool  # It scores them and names their channels, so that `predict` and `watch` compile no network.
    held_out: bool  # It does the same for the windows of training.
    loss: bool  # It computes the training loss with its gradient.


def kernel_work(config: FastConfig, *, native: bool) -> KernelWork:
    """`native` says whether the platform and the chosen back end allow CPU kernels."""
    usable = native and kernel.is_available()
    return KernelWork(
        new_windows=usable,
        # Several devices share the scoring, which the kernel would do in full on each host.
        held_out=usable and jax.device_count() == 1,
        # The kernel does not know the alignment loss.
        loss=usable and not config.alignment_weight and fused.is_available(),
    )

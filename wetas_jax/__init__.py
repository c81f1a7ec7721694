"""Finds where anomalies start and end, from labels that only say whether a window held one."""

from typing import TYPE_CHECKING, Any

from wetas_jax.base.version import VERSION

if TYPE_CHECKING:
    from wetas_jax.segmenter import Segmenter

__all__ = ["Segmenter"]
__version__ = VERSION


def __getattr__(name: str) -> Any:
    """Imports `Segmenter` when it is first used, so that reading data does not start JAX."""
    if name != "Segmenter":
        raise AttributeError(f"module 'wetas_jax' has no attribute {name!r}")
    from wetas_jax.segmenter import Segmenter

    return Segmenter

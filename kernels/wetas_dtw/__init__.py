"""Soft dynamic time warping for JAX."""

from wetas_dtw._backends import available_backends
from wetas_dtw._matrices import alignment, soft_dtw
from wetas_dtw._series import distance, divergence

__all__ = ["alignment", "available_backends", "distance", "divergence", "soft_dtw"]

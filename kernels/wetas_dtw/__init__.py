"""Soft dynamic time warping (soft-DTW) for JAX.

DTW compares two series along the cheapest path through the matrix of costs between their points. Soft-DTW takes a
smooth minimum over all such paths, so it has a useful gradient.

- `soft_dtw`, `alignment` and `path` take a cost matrix.
- `distance` and `divergence` take two series.
- `pairwise` and `barycenter` take collections of series.
"""

from wetas_dtw._backends import available_backends
from wetas_dtw._barycenter import barycenter
from wetas_dtw._matrices import alignment, path, soft_dtw
from wetas_dtw._pairwise import pairwise
from wetas_dtw._series import distance, divergence

__all__ = ["alignment", "available_backends", "barycenter", "distance", "divergence", "pairwise", "path", "soft_dtw"]

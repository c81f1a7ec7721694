"""Estimates the share of the anomalies that nobody listed (Elkan and Noto, 2008).

The clearest segments are taken to be true anomalies, so the share of them that is unlisted holds for all anomalies.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.decoding import Segments

_NOTABLE = 0.25  # A warning needs 95% certainty that at least this share of the anomalies is unlisted.


class Unlisted(NamedTuple):
    share: float
    clearly: bool  # Whether the share is notable, and the model finds listed anomalies well enough to tell.


def estimate(found: Segments, peaks: np.ndarray, windows: Windows) -> Unlisted:
    """Returns the share of the clearest segments that lie in windows labelled normal.

    `peaks` is each window's highest logit. No window may have been scored by a network that trained on it.
    """
    ranges = found.windows()
    if not len(ranges):
        return Unlisted(0.0, clearly=False)
    # Segments that share a window share its label, and so count as one.
    firsts = np.flatnonzero(np.append(True, ranges[1:, 0] >= ranges[:-1, 1]))
    groups = [slice(*one) for one in zip(ranges[firsts, 0], np.maximum.reduceat(ranges[:, 1], firsts), strict=True)]
    groups = [one for one in groups if windows.labels[one].any() or windows.normal[one].all()]
    listed, heights = np.array([windows.labels[one].any() for one in groups]), [peaks[one].max() for one in groups]
    if not listed.any():
        return Unlisted(0.0, clearly=False)
    clearest = listed[np.array(heights) >= np.median(np.array(heights)[listed])]
    missing, present = int((~clearest).sum()), int(clearest.sum())
    informed = clearest.mean() > 2 * windows.labels.mean()
    return Unlisted(missing / len(clearest), clearly=informed and betainc(missing + 1, present + 1, _NOTABLE) < 0.05)

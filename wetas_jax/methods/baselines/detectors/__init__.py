"""The table of frame-level video detectors, which only `experiments video` runs. Importing it starts no JAX.

A detector is a function `score(footage, rng, **choice)`. It returns a score for each frame of each of `footage.clips`,
which is higher for a more anomalous frame and NaN for a frame that it cannot judge.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np


class Footage(NamedTuple):
    """Frame features, all as [frames, channels]."""

    clips: list[np.ndarray]  # The clips to score.
    normal: np.ndarray  # The frames of the normal training windows.
    unlabelled: np.ndarray  # The frames of all splits.


class Detector(NamedTuple):
    """The validation split chooses among `scalings` and `choices`. The first of each is nearest to the paper."""

    title: str
    module: str  # In this package.
    scalings: tuple[str, ...]
    choices: dict[str, tuple[Any, ...]]  # By the keyword arguments of `score`.


@dataclasses.dataclass(frozen=True)
class DetectorConfig:
    method: str  # A key of DETECTORS.
    seed: int
    revision: int = 1  # Raise it when a detector's scores change, so that finished runs are not reused.


DETECTORS = {
    "unmasking": Detector("Unmasking", "unmasking", ("unit_length", "standard"), {"penalty": (0.1, 10.0)}),
    "two_sample": Detector(
        "Classifier two-sample tests",
        "two_sample",
        ("unit_length", "standard"),
        {"penalty": (0.1, 10.0), "history_share": (0.5, 1.0)},
    ),
    "clusters": Detector(
        "Narrowed normality clusters",
        "clusters",
        ("unit_length", "standard"),
        {"cluster_size": (1000, 100), "kernel": ("linear", "rbf")},
    ),
    "ordinal": Detector(
        "Self-trained ordinal regression", "ordinal", ("none", "standard"), {"optimiser": ("sgd", "adam")}
    ),
}

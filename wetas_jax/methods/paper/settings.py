"""The settings of the paper's method."""

import dataclasses
from typing import Any

from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import setting
from wetas_jax.training.settings import Config


@dataclasses.dataclass(frozen=True)
class ConvolutionConfig(Config):
    kernel_size: int = setting(2, "The number of taps of each convolution.", low=1, high=64)
    n_layers: int = setting(
        7, "The number of residual blocks. In the fast preset, the depth of its networks.", low=1, high=32
    )


@dataclasses.dataclass(frozen=True)
class DiCnnConfig(ConvolutionConfig):
    output_size: int = setting(128, "The size of each point's feature vector, h_t. Also for deepmil.", low=1, high=4096)
    pooling: str = setting(
        "max",
        "How the points' features are pooled into the score of a window. Also for deepmil.",
        choices=("max", "avg"),
    )


@dataclasses.dataclass(frozen=True)
class WetasConfig(ConvolutionConfig):
    """The settings that the paper's preset and the fast preset share."""

    label_length: int = setting(
        12,
        "The paper's L, the length of the pseudo-label. In the fast preset, the most segments in two windows.",
        low=1,
        high=1024,
    )
    threshold: float | None = setting(
        0.5,
        "The paper's tau: the activation, from 0 to 1, at which a point counts as anomalous in the pseudo-label. "
        "The fast preset sets its level to this share of the usual anomaly's peak probability, by default 0.5.",
        high=1,
    )
    margin: float = setting(0.5, "The paper's beta, the margin of the alignment loss.")
    alignment_weight: float = setting(1.0, "The weight of the alignment loss.")
    gamma: float = setting(0.1, "The smoothing of soft-DTW.")


@dataclasses.dataclass(frozen=True)
class PaperConfig(DiCnnConfig, WetasConfig):
    backbone: str = setting("dicnn", "The network: the paper's dilated CNN, or an LSTM.", choices=("dicnn", "lstm"))
    segmentation: str = setting(
        "dtw", "Mark points by DTW, or wherever their scores reach --threshold.", choices=("dtw", "threshold")
    )
    negative_label: str = setting(
        "corrupted",
        "The negative pseudo-label: the paper's, coin flips, or all zeros as in the authors' code.",
        choices=("corrupted", "random", "zeros"),
    )
    fit_level: bool = setting(
        False,
        "After training, use the windows' labels to fit the level, the score above which DTW tends to mark a point. "
        "The paper's level is a logit of 0. Default: on for the paper's datasets, unless --preset is given.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fit_level and self.segmentation != "dtw":
            raise InputError("fit_level applies only when DTW marks the points. Leave it out, or use segmentation=dtw.")


# The settings in the paper's appendix, and the authors' scaling. A baseline takes only the settings that it has.
PAPER_SETTINGS: dict[str, dict[str, Any]] = {
    "emg": {"pooling": "avg", "label_length": 4, "threshold": 0.3, "margin": 0.1, "scaling": "part"},
    "ghl": {"pooling": "max", "label_length": 16, "threshold": 0.1, "margin": 1.0, "scaling": "part"},
    "smd": {"pooling": "max", "label_length": 12, "threshold": 0.5, "margin": 0.5, "scaling": "part"},
    "subway": {
        "pooling": "avg",
        "label_length": 12,
        "threshold": 0.5,
        "margin": 0.5,
        "n_layers": 4,
        "batch_size": 8,
        "context": 16,
        "context_stride": 8,
    },
}


def for_dataset(name: str | None) -> dict[str, Any]:
    """Returns the paper's settings for a dataset. The simulated plant takes GHL's, but is scaled like a user's data."""
    return PAPER_SETTINGS["ghl"] | {"scaling": "train"} if name == "ghl_sim" else PAPER_SETTINGS.get(name or "", {})

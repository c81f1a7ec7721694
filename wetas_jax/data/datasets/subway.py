"""The subway exit video (Adam et al., 2008), which only its authors distribute."""

import dataclasses
import logging

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.download import Remote
from wetas_jax.data.labels.incidents import with_label_kind
from wetas_jax.data.series import Series

_LOG = logging.getLogger(__name__)
WINDOW = 450
ORIGIN = "the authors of Adam, Rivlin, Shimshoni and Reinitz (TPAMI 2008), as a video, frames or features"
MIRRORS: list[list[Remote]] = []

# The first and the last frame of each event, from github.com/Zelgunn/datasets.
_EVENTS = np.array([(40880, 41160), (41400, 41700), (50410, 50710), (50980, 51250), (60160, 60940)])


def with_public_labels(series: list[Series]) -> list[Series]:
    """Returns the one series of the subway video, labelled with the public annotation."""
    if len(series) != 1 or len(series[0]) <= _EVENTS.max():
        raise InputError(
            f"The built-in subway labels fit one video of over {_EVENTS.max():,} frames. For other footage, "
            "pass --labels with start_frame and end_frame, and --label_kind=exact if they are exact."
        )
    _LOG.warning(
        "Using a public annotation of the subway video that is unverified and is not the paper's; see --labels."
    )
    return [with_label_kind(dataclasses.replace(series[0], incidents=_EVENTS + np.array([0, 1])), "exact")]

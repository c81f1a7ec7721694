"""The names of the files in a run's folder, and the version of the format in which they are stored."""

from pathlib import Path
from typing import Any

from wetas_jax.base.errors import InputError

CONFIG = "config.json"
METRICS = "metrics.json"  # A run writes this file last, so it marks a finished run.
HISTORY = "history.csv"
SEGMENTS = "segments.csv"
UNLISTED = "unlisted.csv"
REPORT = "report.html"
LOCK = ".lock"
CHECKPOINTS = "checkpoints"
LATEST = f"{CHECKPOINTS}/latest"  # The state from which training resumes.
FINAL = f"{CHECKPOINTS}/final"  # The same for the second training, which leaves out no test split.
BEST = f"{CHECKPOINTS}/best"  # The model that `predict` opens.
RESULTS = (METRICS, HISTORY, SEGMENTS, UNLISTED, REPORT)
INPUTS = ("data", "labels", "reviewed", "resnet_weights")  # The settings in config.json that name a user's files.
FORMAT_VERSION = 5


def check_version(header: dict[str, Any], path: Path) -> None:
    version = header["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this wetas-jax reads up to {FORMAT_VERSION}. Upgrade wetas-jax."
        )

"""Describes a run for its config.json: the settings, and digests that show whether the data has changed."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np

from wetas_jax.base.version import VERSION
from wetas_jax.data.series import Dataset
from wetas_jax.data.source import Source
from wetas_jax.runs import querying
from wetas_jax.training.job import Job


def fingerprint(job: Job) -> str:
    """Returns a digest of what training sees: the values, the places of the instances, and their labels."""
    digest = hashlib.sha256(json.dumps(job.dataset.columns).encode())
    for instances in job.instances.values():
        for array in (instances.start, instances.bags, *(series.values for series in instances.series)):
            digest.update(np.ascontiguousarray(array).data)
        for index, series in enumerate(instances.series):
            if series.standing is not None:
                digest.update(str(index).encode() + series.standing.tobytes())
    if getattr(job.config, "supervision", None) == "points":
        digest.update(truth_digest(job.dataset).encode())
    return digest.hexdigest()


def truth_digest(dataset: Dataset) -> str:
    """Returns a digest of the point labels. Training on windows ignores them, but a run's metrics depend on them."""
    truth = [one.point_labels for split in dataset.splits.values() for one in split if one.point_labels is not None]
    return hashlib.sha256(b"".join(labels.tobytes() for labels in truth)).hexdigest()


def settings_of(source: Source, job: Job, data_fingerprint: str) -> dict[str, Any]:
    """Returns the content of config.json."""
    reading = dataclasses.asdict(source)
    dialect = reading.pop("dialect") | reading.pop("listing")
    del reading["remote"]  # Its URL may hold a password.
    return {
        "version": VERSION,
        **reading | dialect | {"dataset": job.dataset.name, "window": job.dataset.window},
        **querying.settings_of(source.remote),
        "design": job.config.design,
        **dataclasses.asdict(job.config),
        "simulated": job.dataset.simulated,
        "data_fingerprint": data_fingerprint,
    }

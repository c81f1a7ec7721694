"""Simulates imperfect labels from complete ones. The test split is never touched."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import Dataset, Series, covered, runs

_FEWEST = {"train": 2, "valid": 1}  # The fewest labelled events that a run needs in each split.


def partly_listed(dataset: Dataset, share: float, seed: int) -> Dataset:
    """Returns the dataset with labels for only a random `share` of the training events and of the validation events."""
    rng, splits = np.random.default_rng(seed), dict(dataset.splits)
    for split, fewest in _FEWEST.items():
        events = [runs(_truth(one)) for one in splits[split]]
        count = sum(map(len, events))
        kept = np.split(rng.permutation(count) < max(fewest, round(share * count)), np.cumsum(list(map(len, events))))
        splits[split] = [
            dataclasses.replace(one, point_labels=covered(bounds[keep], len(one)))
            for one, bounds, keep in zip(splits[split], events, kept, strict=False)
        ]
    return dataclasses.replace(dataset, splits=splits)


def reviewed(dataset: Dataset, queue: Iterable[tuple], count: int) -> pd.DataFrame:
    """Returns the verdicts of a simulated faultless reviewer on the first segments of a queue, up to `count`.

    The queue holds (split, series, start, stop, missed), where `missed` marks a guess at an incident in which the model
    found no segment. The reviewer corrects a segment to the true event that it overlaps most, and such a guess to the
    nearest event. Any other segment is called normal.
    """
    spans: dict[tuple[str, int, int], str] = {}
    for split, owner, start, stop, missed in queue:
        if split == "test" or len(spans) == count:
            continue
        events = runs(_truth(series := dataset.splits[split][owner]))
        overlaps = np.minimum(events[:, 1], stop) - np.maximum(events[:, 0], start)
        real = missed or (overlaps > 0).any()
        rows = series.input_rows(*(events[overlaps.argmax()].tolist() if real else (start, stop)))
        spans[series.name, *rows] = "anomaly" if real else "normal"
    return pd.DataFrame([(*span, label) for span, label in spans.items()], columns=["series", "start", "end", "label"])


def _truth(series: Series) -> np.ndarray:
    if series.point_labels is None:
        raise InputError(f"Simulating labels needs a label for each point, and {series.name} has none.")
    return series.point_labels

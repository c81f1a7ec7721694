"""The channels named for SMD's test segments, against the dataset's interpretation labels."""

from typing import Any

import numpy as np
import pandas as pd

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.study.benchmarks.options import Options

_CHANNELS = 38


def measure_channels(options: Options) -> dict[str, Any]:
    """Over the predicted segments that overlap an interpreted anomaly. Chance names channels at random."""
    if not (options.workdir and options.data):
        raise InputError("Pass --workdir, a run on SMD, and --data, the folder that holds interpretation_label.")
    rows = []
    for segment in pd.read_csv(existing(existing(options.workdir) / run_files.SEGMENTS)).to_dict("records"):
        truth = set[str]()
        for line in (
            existing(existing(options.data) / "interpretation_label" / f"{segment['series']}.txt").read_text().split()
        ):
            span, _, numbers = line.partition(":")
            start, end = map(int, span.split("-"))
            if segment["start"] < end and start < segment["end"]:
                truth |= {f"channel{number}" for number in numbers.split(",")}
        if truth:
            named = segment["channels"].split("|")
            rows.append((named[0] in truth, np.mean([name in truth for name in named]), len(truth) / _CHANNELS))
    if not rows:
        raise InputError("No segment of this run overlaps an interpreted anomaly.")
    first, precision, chance = np.array(rows).mean(0).round(3).tolist()
    return {
        "segments": len(rows),
        "first_channel_right": first,
        "named_channels_right": precision,
        "chance": chance,
    }

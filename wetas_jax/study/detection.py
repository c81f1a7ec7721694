"""Runs a frame-level detector on a dataset, with the settings that the validation split chooses."""

import importlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import Dataset, Series, runs
from wetas_jax.data.splits.scaling import constant_channels, moments
from wetas_jax.data.splits.windows import LARGEST, Windows
from wetas_jax.evaluation.metrics import NAMES, judged, point_truth
from wetas_jax.evaluation.thresholds import rank_chance
from wetas_jax.methods.baselines import detectors
from wetas_jax.methods.baselines.detectors import DETECTORS, DetectorConfig, Footage

# The standard deviations, in frames, that are tried for the Gaussian filter over a clip's scores.
_SMOOTHINGS = (0, 2, 4, 8, 16, 32)
_SCORED = ("valid", "test")


class _Candidate(NamedTuple):
    settings: dict[str, Any]
    scores: dict[Series, np.ndarray]


def require_frame_labels(dataset: Dataset) -> None:
    """Raises InputError unless the validation and test splits both allow a frame-level AUROC."""
    events: list[int] = []  # The length of each incident, in frames.
    for split in _SCORED:
        if (truth := point_truth(Windows(dataset.splits[split], dataset.window))) is None:
            raise InputError(
                "A frame-level AUROC needs a label for each frame, and these labels only say that an anomaly lies "
                "somewhere in a stretch. If each incident has its exact start and end, pass --label_kind=exact."
            )
        if (labels := np.concatenate(truth)).all() or not labels.any():
            raise InputError(
                f"A frame-level AUROC needs both normal and anomalous frames in the {split} split. "
                "Label more clips, or pass --split=window to spread the incidents over the splits."
            )
        events += [stop - start for one in truth for start, stop in runs(one)]
    if max(events) == 1:
        raise InputError(
            "Every incident covers a single frame, so the labels seem to give moments. "
            "A frame-level AUROC needs each incident's end too; add a column end_frame or end_time."
        )


def detect(dataset: Dataset, config: DetectorConfig) -> dict[str, Any]:
    """Runs a detector, and returns the content of its metrics.json.

    A detector scores frames and marks none, so its only figure is the AUROC.
    """
    windows = {split: Windows(dataset.splits[split], dataset.window) for split in _SCORED}
    best = max(_candidates(dataset, config), key=lambda one: _auroc(windows["valid"], one.scores))
    facts = {"dataset": dataset.name, "simulated": dataset.simulated, "method": config.method, "seed": config.seed}
    figures = {split: dict.fromkeys(NAMES) | {"auroc": _auroc(one, best.scores)} for split, one in windows.items()}
    return facts | {"epochs": None, "best_epoch": None, "chosen": best.settings} | figures


def _candidates(dataset: Dataset, config: DetectorConfig) -> Iterator[_Candidate]:
    """Yields the scores of the validation and test series under each combination of settings."""
    detector, scored = DETECTORS[config.method], {one for split in _SCORED for one in dataset.splits[split]}
    score = importlib.import_module(f"{detectors.__name__}.{detector.module}").score
    every = [one for split in dataset.splits.values() for one in split]
    clips = [pieces for pieces in _clips(every) if scored.intersection(pieces)]
    train = Windows(dataset.splits["train"], dataset.window, pad_left=True)  # The windows that WETAS learns from.
    for scaling in detector.scalings:
        scaled = _scaler(scaling, train.series)
        footage = Footage(
            clips=[scaled([one.values for one in pieces]) for pieces in clips],
            normal=scaled([train.values(index) for index in np.flatnonzero(train.normal).tolist()]),
            unlabelled=scaled([one.values for one in every]),
        )
        for values in itertools.product(*detector.choices.values()):
            choice = dict(zip(detector.choices, values, strict=True))
            found = _filled(score(footage, np.random.default_rng(config.seed), **choice))
            for smoothing in _SMOOTHINGS:
                smooth = [gaussian_filter1d(one, smoothing) if smoothing else one for one in found]
                yield _Candidate({"scaling": scaling, **choice, "smoothing": smoothing}, _by_series(clips, smooth))


def _clips(series: Sequence[Series]) -> list[list[Series]]:
    """Joins the pieces that splitting has cut from one clip, so that a detector sees what came before each."""
    clips: list[list[Series]] = []
    end = None
    for one in sorted(series, key=lambda one: (one.name, one.first_row)):
        if (one.name, one.first_row) != end:
            clips.append([])
        clips[-1].append(one)
        end = (one.name, one.first_row + len(one))
    return clips


def _by_series(clips: list[list[Series]], scores: list[np.ndarray]) -> dict[Series, np.ndarray]:
    pieces = [one for clip in clips for one in clip]
    parts = np.split(np.concatenate(scores), np.cumsum([len(one) for one in pieces])[:-1])
    return dict(zip(pieces, parts, strict=True))


def _scaler(scaling: str, train: Sequence[Series]) -> Callable[[Sequence[np.ndarray]], np.ndarray]:
    """Returns a function that joins arrays of frames and scales them. It drops the channels that training ignores."""
    varying, (centre, spread) = ~constant_channels(train), moments([one.values for one in train])

    def _scaled(arrays: Sequence[np.ndarray]) -> np.ndarray:
        frames = np.concatenate(arrays, dtype=np.float64).compress(varying, axis=1)
        if scaling == "standard":
            frames = (frames - centre[varying]) / spread[varying]
        elif scaling == "unit_length":
            frames /= np.maximum(np.linalg.norm(frames, axis=1, keepdims=True), np.finfo(float).tiny)
        return frames.clip(-LARGEST, LARGEST).astype(np.float32)

    return _scaled


def _filled(scores: list[np.ndarray]) -> list[np.ndarray]:
    """Fills in the missing scores of each clip.

    A missing score is interpolated from the nearest scored frames. A clip without any gets the median of all clips.
    """
    median, filled = np.nanmedian(np.concatenate(scores)), []
    for one in scores:
        known = np.flatnonzero(~np.isnan(one))
        filled.append(np.interp(np.arange(len(one)), known, one[known]) if len(known) else np.full(len(one), median))
    return filled


def _auroc(windows: Windows, scores: dict[Series, np.ndarray]) -> float:
    truth = point_truth(windows)
    assert truth is not None
    labels, points = np.concatenate(truth), np.concatenate(judged(windows, [scores[one] for one in windows.series]))
    return rank_chance(points[labels], points[~labels])

"""Describes a video's motion and appearance in a few channels, with no trained network.

Saved models depend on every constant here. Other features need another name in `--video_features`.
"""

import array
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from wetas_jax.data import video

_PIXELS = 24_000  # Of a frame, whatever its resolution. Sizes below are in these pixels.
STEP = 0.1  # Seconds between the frames that are compared, so that features do not depend on the frame rate.
_NEARLY, _MOST_FRAMES = 0.75, 6  # A step ends at this share of its time, or after so many frames.
_SIZES = {"small": 7, "medium": 15, "large": 31}  # Of a moving thing.
_CHANGED, _FOREIGN = 3, 20  # Grey levels: more than noise from the frame before, and from the background.
_RECENT, _LASTING = 2, 60  # Seconds that the two backgrounds remember.
_THIRDS = ("top", "middle", "bottom", "left", "centre", "right")
COLUMNS = (
    "mean speed",
    *(f"speed of {size} things" for size in _SIZES),
    *(f"speed {way}" for way in ("rightwards", "leftwards", "downwards", "upwards")),
    *(f"speed in the {third} third" for third in _THIRDS),
    "moving share",
    "mean change",
    "peak change",
    "still foreground",
    "brightness",
    "detail",
)


def describe(frames: Iterable[Any], interval: float, *, timed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Features [frames, COLUMNS] and times. The frames of one step share its features.

    `interval` stands for the time between frames that have none, and between all frames unless `timed`.
    """
    scaler, observer, values, times = video.Scaler(_PIXELS, grey=True), None, array.array("f"), array.array("d")
    taken, row = 0, [0.0] * len(COLUMNS)
    for index, frame in enumerate(frames):
        times.append(video.time_of(frame))
        seconds = times[-1] - times[taken]
        seconds = seconds if timed and seconds > 0 else interval * (index - taken)
        if observer is None:
            observer = _Observer(scaler(frame))
        elif seconds >= _NEARLY * STEP or index - taken == _MOST_FRAMES:
            row, taken = observer.step(scaler(frame), seconds), index
            values.extend(row * (len(times) - len(values) // len(COLUMNS)))
    values.extend(row * (len(times) - len(values) // len(COLUMNS)))
    return np.frombuffer(values, np.float32).reshape(-1, len(COLUMNS)), np.frombuffer(times)


class _Observer:
    """Holds the frame before and two running backgrounds."""

    def __init__(self, frame: np.ndarray) -> None:
        self._cv = cv = video.extra("cv2")
        self._flow = cv.DISOpticalFlow_create(cv.DISOPTICAL_FLOW_PRESET_ULTRAFAST)  # Kroeger et al., 2016.
        self._flow.setFinestScale(1)
        self._before, self._recent, self._lasting = frame, frame.astype(np.float32), frame.astype(np.float32)

    def step(self, frame: np.ndarray, seconds: float) -> list[float]:
        """In the order of COLUMNS. A speed is the highest mean over a square, in pixels per STEP."""
        cv, before, self._before = self._cv, self._before, frame

        def _mean(image: np.ndarray, size: int = _SIZES["medium"]) -> np.ndarray:
            return cv.boxFilter(image, cv.CV_32F, (size, size))

        change = cv.absdiff(frame, before)
        moving = _mean(change, 5) > _CHANGED  # Where nothing changes, flow is only a guess.
        backwards = cv.split(self._flow.calc(frame, before, None))
        across, down = (one * moving * np.float32(-STEP / seconds) for one in backwards)
        speed = cv.magnitude(across, down)
        speeds = {name: _mean(speed, size) for name, size in _SIZES.items()}
        for background, memory in ((self._recent, _RECENT), (self._lasting, _LASTING)):
            cv.accumulateWeighted(frame, background, -math.expm1(-seconds / memory))
        still = (np.abs(frame - self._lasting) > _FOREIGN) & (np.abs(frame - self._recent) < _FOREIGN)
        features = [
            speed.mean(),
            *(one.max() for one in speeds.values()),
            *(extreme for one in map(_mean, (across, down)) for extreme in (one.max(), -one.min())),
            *(third.max() for axis in (0, 1) for third in np.array_split(speeds["medium"], 3, axis)),
            moving.mean(),
            change.mean(),
            _mean(change).max(),
            _mean(still.view(np.uint8)).max(),
            frame.mean(),
            np.abs(cv.Laplacian(frame, cv.CV_16S)).mean(),
        ]
        return list(map(float, features))

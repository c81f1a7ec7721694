"""Describes a video's motion and appearance in a few channels, with no trained network.

Saved models depend on every constant here. Other features need another name in `--video_features`.
"""

import abc
import array
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from wetas_jax.data.media import video

_PIXELS = 24_000  # Every frame is scaled to about this many pixels. The sizes below are in those pixels.
STEP = 0.1  # Seconds between the frames that are compared, so that features do not depend on the frame rate.
_NEARLY = 0.75  # A step ends at the first frame that comes at least this share of STEP after its start.
_MOST_FRAMES = 6  # A step also ends after this many frames.
_SIZES = {"small": 7, "medium": 15, "large": 31}  # The sides of the squares over which speeds are averaged.
_CHANGED = 3  # A pixel has moved if it differs from the previous frame by more than this many grey levels.
_FOREIGN = 20  # A pixel is foreground if it differs from a background by more than this many grey levels.
_RECENT = 2  # The seconds over which the recent background is averaged.
_LASTING = 60  # The seconds over which the lasting background is averaged.
_THIRDS = ("top", "middle", "bottom", "left", "centre", "right")


class Scene:
    """Describes what does not move, by comparing each frame with a recent and a lasting running background."""

    COLUMNS = ("still foreground", "brightness", "detail")

    def __init__(self, frame: np.ndarray) -> None:
        self._recent, self._lasting = frame.astype(np.float32), frame.astype(np.float32)

    def step(self, frame: np.ndarray, seconds: float) -> list[float]:
        cv = video.extra("cv2")
        for background, memory in ((self._recent, _RECENT), (self._lasting, _LASTING)):
            cv.accumulateWeighted(frame, background, -math.expm1(-seconds / memory))
        still = (np.abs(frame - self._lasting) > _FOREIGN) & (np.abs(frame - self._recent) < _FOREIGN)
        return [local_mean(still.view(np.uint8)).max(), frame.mean(), np.abs(cv.Laplacian(frame, cv.CV_16S)).mean()]


COLUMNS = (
    "mean speed",
    *(f"speed of {size} things" for size in _SIZES),
    *(f"speed {way}" for way in ("rightwards", "leftwards", "downwards", "upwards")),
    *(f"speed in the {third} third" for third in _THIRDS),
    "moving share",
    "mean change",
    "peak change",
    *Scene.COLUMNS,
)


class Observing(abc.ABC):
    """Computes the features of each step of one clip from small grey frames. It is given the first frame to start."""

    columns: tuple[str, ...]
    finest_scale: int  # The level of the image pyramid at which optical flow stops; 0 is the full frame.

    def __init__(self, frame: np.ndarray) -> None:
        self._cv = cv = video.extra("cv2")
        self._flow = cv.DISOpticalFlow_create(cv.DISOPTICAL_FLOW_PRESET_ULTRAFAST)  # Kroeger et al., 2016.
        self._flow.setFinestScale(self.finest_scale)
        self._before, self._scene = frame, Scene(frame)

    @abc.abstractmethod
    def step(self, frame: np.ndarray, seconds: float) -> list[float]:
        """Returns the features, in the order of `columns`, of a frame that comes `seconds` after the last one."""


def describe(
    frames: Iterable[Any], observe: Callable[[np.ndarray], Observing], interval: float, *, timed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the features [frames, columns] and the frames' times. All frames of one step get the same features.

    `interval` is taken as the seconds between frames that have no times, and between all frames unless `timed`.
    """
    scaler, observer, values, times = video.Scaler(_PIXELS, grey=True), None, array.array("f"), array.array("d")
    taken, row = 0, [0.0]
    for index, frame in enumerate(frames):
        times.append(video.time_of(frame))
        seconds = times[-1] - times[taken]
        seconds = seconds if timed and seconds > 0 else interval * (index - taken)
        if observer is None:
            observer = observe(scaler(frame))
            row = [0.0] * len(observer.columns)
        elif seconds >= _NEARLY * STEP or index - taken == _MOST_FRAMES:
            row, taken = observer.step(scaler(frame), seconds), index
            values.extend(row * (len(times) - len(values) // len(row)))
    values.extend(row * (len(times) - len(values) // len(row)))
    return np.frombuffer(values, np.float32).reshape(-1, len(row)), np.frombuffer(times)


def local_mean(image: np.ndarray, size: int = _SIZES["medium"]) -> np.ndarray:
    """Returns the mean over a square around each pixel."""
    cv = video.extra("cv2")
    return cv.boxFilter(image, cv.CV_32F, (size, size))


def length(across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Returns the length of each vector.

    OpenCV's `magnitude` is not used, since the last bit of its result depends on where the arrays lie in memory.
    """
    return np.sqrt(across * across + down * down)


def moving(change: np.ndarray) -> np.ndarray:
    """Returns where a frame differs from the one before by more than noise. Elsewhere, flow is only a guess."""
    return local_mean(change, 5) > _CHANGED


class Observer(Observing):
    """Computes the `motion` features, by comparing each frame with the one before."""

    columns = COLUMNS
    finest_scale = 1

    def step(self, frame: np.ndarray, seconds: float) -> list[float]:
        """Returns the frame's features. Speeds are in pixels per STEP, and most are the highest mean over a square."""
        cv, before, self._before = self._cv, self._before, frame
        change = cv.absdiff(frame, before)
        moved = moving(change)
        backwards = cv.split(self._flow.calc(frame, before, None))
        across, down = (one * moved * np.float32(-STEP / seconds) for one in backwards)
        speed = length(across, down)
        speeds = {name: local_mean(speed, size) for name, size in _SIZES.items()}
        features = [
            speed.mean(),
            *(one.max() for one in speeds.values()),
            *(extreme for one in map(local_mean, (across, down)) for extreme in (one.max(), -one.min())),
            *(third.max() for axis in (0, 1) for third in np.array_split(speeds["medium"], 3, axis)),
            moved.mean(),
            change.mean(),
            local_mean(change).max(),
            *self._scene.step(frame, seconds),
        ]
        return list(map(float, features))

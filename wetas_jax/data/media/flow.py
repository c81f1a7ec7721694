"""Describes a video by the steady speeds of what moves in it, with no trained network.

Optical flow flickers, and a walker's foot is briefly as fast as a bicycle. So each pixel's velocity is averaged along
the path that it has come, which keeps the motion of whole things and cancels the rest.

Saved models depend on every constant here. Other features need another name in `--video_features`.
"""

import math

import numpy as np

from wetas_jax.data.media import motion

_MEMORY = 0.35  # The seconds over which a velocity is averaged.
_SMALL = 9  # This constant and the next three are the sides of squares, in pixels of the scaled frame.
_MEDIUM = 13
_LARGE = 21
_GROUP = 31
_BANDS = 8  # Far things look slower and lie higher in the frame, so each horizontal band has its own channel.
# A band's speed is at least this. Otherwise a band that is nearly always empty would have no normal range, and
# anything that entered it would outweigh all other channels.
_SLOWEST = 1.0
COLUMNS = (
    *(f"speed of {things}" for things in ("small things", "medium things", "large things", "groups")),
    *(f"speed in band {number} from the top" for number in range(1, _BANDS + 1)),
    *(f"speed in the {third} third" for third in ("left", "centre", "right")),
    *(f"speed {way}" for way in ("rightwards", "leftwards", "downwards", "upwards")),
    "unsteady motion",
    "moving share",
    "mean change",
    *motion.Scene.COLUMNS,
)


class Observer(motion.Observing):
    """Computes the `flow` features. It keeps the previous frame, and the steady velocity of each of its pixels."""

    columns = COLUMNS
    finest_scale = 0

    def __init__(self, frame: np.ndarray) -> None:
        super().__init__(frame)
        self._places = np.dstack([*np.indices(frame.shape, np.float32)[::-1]])  # Each pixel's column and row.
        self._steady = np.zeros_like(self._places)

    def step(self, frame: np.ndarray, seconds: float) -> list[float]:
        """Returns the frame's features. Speeds are in pixels per `motion.STEP`."""
        cv, before, self._before = self._cv, self._before, frame
        change = cv.absdiff(frame, before)
        moving = motion.moving(change)
        backwards = self._flow.calc(frame, before, None)
        velocity = cv.copyTo(backwards, moving.view(np.uint8)) * np.float32(-motion.STEP / seconds)
        carried = cv.remap(self._steady, self._places + backwards, None, cv.INTER_LINEAR, None, cv.BORDER_REPLICATE)
        kept = math.exp(-seconds / _MEMORY)
        self._steady = cv.addWeighted(carried, kept, velocity, 1 - kept, 0)

        speed = motion.length(*cv.split(self._steady))
        # The lowest speed in a square is high only where all of the square moves, so a stray vector counts for nothing.
        small, medium = (cv.erode(speed, np.ones((side, side), np.uint8)) for side in (_SMALL, _MEDIUM))
        across, down = cv.split(motion.local_mean(self._steady, _LARGE))
        features = [
            small.max(),
            medium.max(),
            motion.length(across, down).max(),
            motion.local_mean(speed, _GROUP).max(),
            *(band.max(initial=_SLOWEST) for band in np.array_split(small, _BANDS)),
            *(third.max() for third in np.array_split(small, 3, axis=1)),
            *(extreme for one in (across, down) for extreme in (one.max(), -one.min())),
            motion.local_mean(motion.length(*cv.split(velocity - self._steady)), _LARGE).max(),
            moving.mean(),
            change.mean(),
            *self._scene.step(frame, seconds),
        ]
        return list(map(float, features))

"""Computes log-mel frames from a stream of samples.

Bands are in Hz and frames in seconds, and each value is a power per Hz. So recordings of the same sound at different
sampling rates give the same frames, without resampling. Saved models depend on how the frames are computed.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

_BANDS = 32
_STEP = 0.008  # Seconds between frames.
_WIDTH = 2  # A frame spans at least this many steps.
_MOST_OVERLAP = 6  # A frame spans at most this many steps, unless the user asks for a finer step.
_MOST_STEP_SAMPLES = 2048  # Far above the audible range, the step shrinks to hold no more samples than this.
_VALUES_AT_ONCE = 1 << 20


class Bands(NamedTuple):
    """The settings that turn samples into log-mel frames. A model stores them."""

    top: float  # The upper end of the highest band, in Hz.
    step: float  # Seconds from one frame to the next.
    width: float  # Seconds that a frame spans.
    number: int  # How many bands there are.

    @classmethod
    def up_to(cls, top: float, longest_step: float = math.inf) -> Self:
        """Returns the settings for bands that end at `top` Hz.

        A frame must last one period of the narrowest band, so low sampling rates get longer frames and steps.
        """
        period = 1 / cls(top, 0, 0, _BANDS).edges[1]
        doublings = max(0, math.ceil(math.log2(period / _MOST_OVERLAP / _STEP)))
        step = _STEP * 2.0 ** min(doublings, math.floor(math.log2(_MOST_STEP_SAMPLES / (2 * top * _STEP))))
        step = max(min(step, longest_step), 1 / (2 * top))
        # A round width is a whole number of samples at most rates.
        return cls(top, step, max(_WIDTH, math.ceil(4 * period / step) / 4) * step, _BANDS)

    @property
    def edges(self) -> np.ndarray:
        """The edges of the bands in Hz, evenly spaced on HTK's mel scale.

        Band i rises from edge i to edge i + 1, and falls to edge i + 2.
        """
        return 700 * np.expm1(np.linspace(0, np.log1p(self.top / 700), self.number + 2))

    def frame_count(self, samples: int, rate: float) -> int:
        return int((samples - 1) / (self.step * rate)) + 1

    def weights(self, size: int, rate: float) -> np.ndarray:
        """Returns the weight of each frequency bin in each band's mean, as [bins, bands], for an FFT of this size."""
        bins, edges = scipy.fft.rfftfreq(size, 1 / rate), self.edges
        weights = np.stack([np.interp(bins, edges[i : i + 3], [0, 1, 0]) for i in range(self.number)], axis=1)
        return (weights / weights.sum(0)).astype(np.float32)


def powers(
    blocks: Iterable[np.ndarray], samples: int, rate: float, bands: Bands
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Takes blocks [samples, channels], and yields powers [frames, channels, bands] and means [frames, channels].

    Frame k is centred on the time k * step. Beyond its ends, the recording is mirrored.
    """
    width, hop, count = max(round(bands.width * rate), 4), bands.step * rate, bands.frame_count(samples, rate)
    window = np.hanning(width + 1)[:-1].astype(np.float32)
    weights = bands.weights(width, rate) * np.float32(2 / (rate * (window**2).sum()))
    held, first, done = None, 0, 0  # `first` counts the samples before `held`, the mirrored ones included.
    for block in _mirrored(blocks, width):
        held = block if held is None else np.concatenate([held, block])
        reach = min(count, int((first + len(held) - width - 1) / hop) + 1) if first + len(held) > width else 0
        for frames in _batches(done, reach, max(1, _VALUES_AT_ONCE // (width * held.shape[1]))):
            starts = np.round(frames * hop).astype(np.int64) - first
            pieces = np.lib.stride_tricks.sliding_window_view(held, width, axis=0)[starts]
            with np.errstate(over="ignore", invalid="ignore"):
                means = (pieces @ (window / window.sum()))[..., None]  # A plain mean would leak into the lowest band.
                spectrum = scipy.fft.rfft((pieces - means) * window)  # Padding would move the bins with the rate.
                power = (spectrum.real**2 + spectrum.imag**2).reshape(-1, len(weights)) @ weights
            yield power.reshape(len(frames), -1, bands.number), means[..., 0]
        done = max(done, reach)
        dropped = min(int(done * hop) - first, len(held))
        held, first = held[dropped:], first + dropped


def _batches(start: int, stop: int, size: int) -> Iterator[np.ndarray]:
    return (np.arange(*pair) for pair in itertools.pairwise([*range(start, stop, size), stop]))


def _mirrored(blocks: Iterable[np.ndarray], width: int) -> Iterator[np.ndarray]:
    """Adds half a frame before the first sample, and a whole one after the last."""
    held, before = None, width // 2
    for block in blocks:
        held = block if held is None else np.concatenate([held, block])
        if len(held) > 2 * width:
            yield np.pad(held, ((before, 0), (0, 0)), "reflect")[: -width - 1]
            held, before = held[-width - 1 :], 0
    if held is not None:
        yield np.pad(held, ((before, width), (0, 0)), "reflect")

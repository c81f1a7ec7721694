"""What a method reads: how its series become windows, and its windows become batches."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from wetas_jax.data.series import Series
from wetas_jax.data.splits.scaling import Scale, Scaler, moments
from wetas_jax.data.splits.windows import Windows
from wetas_jax.explaining.traces import Usual

InputsT = TypeVar("InputsT", bound="Inputs")
Beliefs = dict[str, np.ndarray]  # What a method has inferred about the labels so far. It is saved with the weights.


class Batch(NamedTuple):
    x: Any  # [batch, time, channels], scaled.
    real: Any  # [batch, time]: false in the padding.
    label: Any  # [batch], bool.
    weight: Any = None  # [batch]: 0 where a window only fills the batch, or its label is unknown.
    noise: Any = None  # [batch, channels], standard normal: the same whichever device a window lands on.
    seed: Any = None  # [batch], uint32: for a window's random draws in training.
    extra: Any = None  # Whatever else the method's `Inputs` give it, as a tree of arrays [batch, ...].
    targets: Any = None  # Any labels beyond `label`, as such a tree. Only training batches have them.


class Scores(NamedTuple):
    """Logits of each member. Members are networks that train side by side; most methods have one."""

    points: Any  # [windows, members, time]
    window: Any  # [windows, members]
    loss: Any  # [windows, members]: what validation minimises, for the batch's labels.
    extra: Any = None  # Whatever else the method's `decide` needs. The devices give it as arrays [windows, ...].


class Inputs:
    """Makes the batches of some windows, on the host."""

    def __init__(self, windows: Windows, scaler: Scaler) -> None:
        self.windows = windows
        self.scales = [scaler.scale(series, windows.window) for series in windows.series]

    def batch(self, indices: np.ndarray) -> Batch:
        return Batch(*self.windows.gather(indices, self.scales), self.windows.labels[indices])

    def beliefs(self, epochs: int) -> Beliefs:
        """Returns the beliefs with which a training of so many epochs begins."""
        return {}

    def revised(self, beliefs: Beliefs, done: int, epochs: int, score: Callable[[np.ndarray], Scores]) -> Beliefs:
        """Returns the beliefs after `done` epochs. `score` scores some of these windows with the present weights."""
        return beliefs

    def targets(self, indices: np.ndarray, beliefs: Beliefs) -> Any:
        """The `targets` of a training batch of these windows."""
        return None

    def completed(self, scores: Scores, indices: np.ndarray) -> Scores:
        """Adds to the scores of these windows what `decide` needs from the host."""
        return scores

    def by_source(self, shares: np.ndarray, indices: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """Passes what the network's inputs add at the marked points of these windows on to the data's channels."""
        return shares

    def usual(self, owner: int, start: int, values: np.ndarray) -> Usual:
        """Returns what is normal for a segment with these values, which begins at this point of a series."""
        centre, spread = self._own_scale(owner)
        return Usual(centre - 2 * spread, centre + 2 * spread, centre, spread)

    @functools.cached_property
    def _own_scale(self) -> Callable[[int], Scale]:
        """Without a norm, the series itself shows what is usual."""
        return functools.cache(lambda owner: moments([self.windows.series[owner].values]))

    def part(self, windows: Windows, first: int) -> "Inputs":
        """Returns the inputs of some of these windows, which follow one another from the index `first` on."""
        return Part(self, windows, first)


class Part(Inputs, Generic[InputsT]):
    """The inputs of some `windows`, which lie within a larger set from the index `first` on."""

    def __init__(self, whole: InputsT, windows: Windows, first: int) -> None:
        self.windows, self.whole, self.first = windows, whole, first

    def batch(self, indices: np.ndarray) -> Batch:
        return self.whole.batch(indices + self.first)

    def completed(self, scores: Scores, indices: np.ndarray) -> Scores:
        return self.whole.completed(scores, indices + self.first)

    def by_source(self, shares: np.ndarray, indices: np.ndarray, marks: np.ndarray) -> np.ndarray:
        return self.whole.by_source(shares, indices + self.first, marks)

    def usual(self, owner: int, start: int, values: np.ndarray) -> Usual:
        return self.whole.usual(owner + int(self.whole.windows.owner[self.first]), start, values)


class Preparation:
    """Turns series into batches. By default a batch holds the scaled values of windows that are padded on the left."""

    window: int

    def windows(self, series: Sequence[Series]) -> Windows:
        """Cuts the series into windows. By default they are padded on the left, as in the paper."""
        return Windows(series, self.window, pad_left=True)

    def restore_scaler(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Scaler:
        return Scaler.restored(header, arrays)

    def inputs(self, windows: Windows, scaler: Any, split: str | None = None) -> Inputs:
        """Returns the maker of batches. `split` is "train" or "valid" if training reads them in every epoch."""
        return Inputs(windows, scaler)

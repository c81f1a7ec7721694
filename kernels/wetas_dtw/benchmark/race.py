"""Times several implementations of one computation in turns, and checks that their results agree."""

import functools
import sys
import time
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wetas_dtw import _backends
from wetas_dtw.benchmark import timing

Row = dict[str, Any]
Call = Callable[[], Any]
Shapes = Sequence[tuple[int, ...]]


class Contenders(NamedTuple):
    """The implementations that take part. None stands for all that can run here."""

    backends: Sequence[str] | None = None
    rivals: Collection[str] | None = None  # A rival is another library.

    def ours(self, moves: str) -> list[str]:
        """Returns the back ends that have these moves. The others' results are checked against those of the first."""
        names = self.backends or [name for name in _backends.BACKENDS if not _backends.problem_here(name)]
        return [name for name in names if name != "prefix" or moves == "segment"]

    def theirs(self, adapters: Mapping[str, Callable[..., Call]], *arguments: Any) -> dict[str, Call]:
        """Returns the call that each rival's adapter makes of the arguments."""
        return {name: call for name, adapter in adapters.items() if (call := self.tried(name, adapter, *arguments))}

    def tried(self, name: str, adapter: Callable[..., Any], *arguments: Any) -> Any:
        """Returns what a rival's adapter gives, or None if that rival is left out, is not installed or fails."""
        if self.rivals is not None and name not in self.rivals:
            return None
        try:
            with warnings.catch_warnings(action="ignore"):
                return adapter(*arguments)
        except ModuleNotFoundError:
            _skip(name, "is not installed (it is in the `bench` extra)")
        except Exception as error:  # Each rival has its own limits on shapes and devices, and its own errors.
            _skip(name, f"failed with {error!r:.200}")
        return None


EVERYONE = Contenders()


class Outcome(NamedTuple):
    rows: dict[str, Row]
    seconds: dict[str, float]  # Those of the contenders, and of the calls that were timed beside them.


def race(
    ours: Mapping[str, Call],
    theirs: Mapping[str, Call],
    rounds: int,
    *,
    tolerance: float,
    beside: Mapping[str, Call] | None = None,
    summary: Callable[[Any], Sequence[Any]] = list,
) -> Outcome:
    """Times the back ends and the rivals, and gives a row for each.

    `summary` turns a call's result into the arrays that are compared. Two agree if they differ by at most the share
    `tolerance` of the largest entry. The calls in `beside` take their turns too, but get no row.
    """
    calls, first_call, outputs = dict(ours), {}, {}
    for name, call in {**ours, **theirs}.items():
        start = time.perf_counter()
        result = call() if name in ours else EVERYONE.tried(name, call)
        if result is not None:
            calls[name], first_call[name] = call, time.perf_counter() - start
            outputs[name] = [on_host(part).astype(np.float64) for part in summary(result)]
    seconds = timing.interleaved(calls | dict(beside or {}), rounds)
    speedups, rows = compared({name: seconds[name] for name in calls}, theirs), {}
    for name in calls:
        gap = max(map(_gap, outputs[name], outputs[next(iter(ours))]))
        rows[name] = speedups[name] | {
            "compile_s": max(0.0, first_call[name] - seconds[name]),
            "difference": gap,
            "agrees": gap <= tolerance,
        }
    return Outcome(rows, seconds)


def compared(seconds: Mapping[str, float], rivals: Collection[str]) -> dict[str, Row]:
    """Returns each contender's time, and its speed-up over the fastest rival or, if none ran, over `scan`."""
    bases = [name for name in seconds if name in rivals] or [name for name in seconds if name == "scan"]
    base = min(bases, key=seconds.__getitem__, default=None)
    return {
        name: {"name": name, "ms": 1000 * own, "speedup": base and seconds[base] / own, "against": base}
        for name, own in seconds.items()
    }


def on_host(array: Any) -> np.ndarray:
    return np.asarray(array.cpu() if hasattr(array, "cpu") else array)


def _gap(found: np.ndarray, expected: np.ndarray) -> float:
    if found.ndim < expected.ndim:  # A rival may give only the total of the batch.
        expected = expected.sum()
    return float(np.abs(found - expected).max() / (np.abs(expected).max() or 1))


@functools.cache
def _skip(name: str, reason: str) -> None:
    print(f"Skipping {name}, which {reason}.", file=sys.stderr)

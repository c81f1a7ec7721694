"""Suites on whole collections of series: all pairs, and a barycenter. The series are simulated random walks."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import wetas_dtw
from wetas_dtw.benchmark import timing
from wetas_dtw.benchmark.race import EVERYONE, Call, Contenders, Row, Shapes, compared

PAIRS_SHAPES = ((200, 150, 1), (2000, 48, 1))  # Series x length x features.
BARYCENTER_SHAPES = ((50, 150, 1),)
# A rival that would need more seconds than this for one call is timed on only a part of the collection. Each pair costs
# it the same, so its time is scaled up by the number of pairs.
_PATIENCE = 5.0
_SAMPLE = 32  # The number of series on which a rival's time for a pair is first estimated.
_TOLERANCE = 1e-5  # Results agree if they differ by at most this share of the largest distance.


def walks(shape: Sequence[int]) -> np.ndarray:
    """Returns random walks, each scaled to mean 0 and variance 1."""
    series = np.random.default_rng(0).normal(size=shape).cumsum(1)
    return (series - series.mean(1, keepdims=True)) / series.std(1, keepdims=True)


def _tslearn(series: np.ndarray, gamma: float, jobs: int) -> np.ndarray:
    from tslearn import metrics

    if gamma:
        return metrics.cdist_soft_dtw(series, gamma=gamma, n_jobs=jobs)
    return metrics.cdist_dtw(series, n_jobs=jobs) ** 2


def _aeon(series: np.ndarray, gamma: float, jobs: int) -> np.ndarray:
    from aeon import distances

    return distances.dtw_pairwise_distance(np.ascontiguousarray(series.swapaxes(1, 2)), n_jobs=jobs)


def _dtaidistance(series: np.ndarray, gamma: float, jobs: int) -> np.ndarray:
    from dtaidistance import dtw

    return dtw.distance_matrix_fast(np.ascontiguousarray(series[..., 0]), parallel=jobs > 1) ** 2


def _scan(series: np.ndarray, gamma: float, jobs: int) -> np.ndarray:
    return np.asarray(wetas_dtw.pairwise(series, gamma=gamma, backend="scan"))


RIVALS: dict[float, dict[str, Callable[[np.ndarray, float, int], np.ndarray]]] = {
    1.0: {"tslearn": _tslearn},
    0.0: {"tslearn": _tslearn, "aeon": _aeon, "dtaidistance": _dtaidistance},
}


def pairs(rounds: int, shapes: Shapes = PAIRS_SHAPES, contenders: Contenders = EVERYONE) -> Iterator[Row]:
    """All pairs within one collection, by soft and hard DTW. A shape is series x length x features."""
    backend = contenders.backends[-1] if contenders.backends else "auto"
    for shape in shapes:
        series = walks(shape)
        for gamma, rivals in RIVALS.items():
            ours = functools.partial(_fetched, wetas_dtw.pairwise, jax.device_put(series), gamma=gamma, backend=backend)
            plans = {name: contenders.tried(name, _plan, rival, series, gamma) for name, rival in rivals.items()}
            if not (plans := {name: plan for name, plan in plans.items() if plan}):
                if contenders.rivals:  # The rivals that were asked for do not compute this.
                    continue
                rivals, plans = {"scan": _scan}, {"scan": _plan(_scan, series, gamma)}
                _scan(series[: plans["scan"][0]], gamma, 1)  # It compiles for each number of series.
            calls: dict[str, Call] = {"pairwise": ours}
            calls |= {name: functools.partial(rivals[name], series[:n], gamma, j) for name, (n, j) in plans.items()}
            plans["pairwise"] = len(series), timing.cores()
            if (growth := timing.peak_growth(ours)) is None:
                ours()  # It compiles before it is timed.
            outputs, seconds = _run(calls, rounds)
            whole = {name: seconds[name] * _count(len(series)) / _count(plans[name][0]) for name in calls}
            for name, row in compared(whole, rivals).items():
                count, jobs = plans[name]
                gap = np.abs(outputs[name] - outputs["pairwise"][:count, :count]).max() / np.abs(outputs[name]).max()
                beyond = max(growth - outputs[name].nbytes / 1e6, 0.0) if name == "pairwise" and growth else None
                yield {
                    "shape": list(shape),
                    "gamma": gamma,
                    **row,
                    "series_timed": count,
                    "threads": None if name == "scan" else jobs,
                    "mb_beyond_result": beyond,
                    "difference": float(gap),
                    "agrees": bool(gap <= _TOLERANCE),
                }


def barycenter(rounds: int, shapes: Shapes = BARYCENTER_SHAPES) -> Iterator[Row]:
    """A barycenter at gamma 1. `objective` is the series' mean distance to it, in float64."""
    for shape in shapes:
        series = walks(shape)
        ours = functools.partial(_fetched, wetas_dtw.barycenter, jax.device_put(series))
        rivals = EVERYONE.tried("tslearn", _tslearns_barycenters, series)
        calls = {"barycenter": ours} | (rivals or {"scan": functools.partial(ours, backend="scan")})
        for call in calls.values():
            call()
        centres, seconds = _run(calls, rounds)
        for name, row in compared(seconds, rivals or ()).items():
            with jax.enable_x64(), jax.default_device(jax.devices("cpu")[0]):
                objective = float(wetas_dtw.distance(centres[name].astype(float), series, backend="scan").mean())
            yield {"shape": list(shape)} | row | {"objective": objective}


def _tslearns_barycenters(series: np.ndarray) -> dict[str, Call]:
    from tslearn.barycenters import softdtw_barycenter

    threads = sorted({1, timing.cores()})
    return {f"tslearn, n_jobs={jobs}": functools.partial(softdtw_barycenter, series, n_jobs=jobs) for jobs in threads}


def _plan(rival: Callable, series: np.ndarray, gamma: float) -> tuple[int, int]:
    """Returns the numbers of series and of threads with which to time a rival.

    The rival gets all cores, unless it is faster on one.
    """
    sample = series[:_SAMPLE]
    calls = {jobs: functools.partial(rival, sample, gamma, jobs) for jobs in {1, timing.cores()}}
    for call in calls.values():
        call()
    seconds = timing.interleaved(calls, 3)
    jobs = min(seconds, key=seconds.__getitem__)
    return min(len(series), max(len(sample), int(len(sample) * (_PATIENCE / seconds[jobs]) ** 0.5))), jobs


def _run(calls: dict[str, Any], rounds: int) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Returns each call's last output, and its median time in seconds."""
    outputs: dict[str, np.ndarray] = {}
    keeping = {name: lambda name=name: outputs.update({name: calls[name]()}) for name in calls}
    return outputs, timing.interleaved(keeping, rounds)


def _fetched(function: Callable[..., jax.Array], *arguments: Any, **options: Any) -> np.ndarray:
    return np.asarray(function(*arguments, **options))


def _count(series: int) -> float:
    return series * (series + 1) / 2

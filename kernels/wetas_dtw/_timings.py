"""Stores the times that `wetas_dtw.check` measured for the back ends that passed it, by device and version."""

import functools
import hashlib
import json
import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib.version


class Timing(NamedTuple):
    backend: str
    moves: str
    shape: tuple[int, ...]
    seconds: float


def identity() -> dict[str, str]:
    """Returns the device and the versions on which a check's result depends. `kernels` is a digest of this library."""
    device = jax.local_devices()[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "runtime": " ".join(device.client.platform_version.split()),
        "jax": jax.__version__,
        "jaxlib": jaxlib.version.__version__,
        "kernels": _code_digest(),
    }


def remember(where: Mapping[str, str], timings: Sequence[Timing]) -> Path:
    (path := _path(where)).parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        (partial := Path(folder, path.name)).write_text(json.dumps({**where, "timings": timings}), encoding="utf-8")
        return partial.replace(path)


def recall() -> list[Timing]:
    """Returns the stored times, or none if this device and version were never checked or the file is damaged."""
    try:
        rows = json.loads(_path(identity()).read_text(encoding="utf-8"))["timings"]
        return [Timing(name, moves, (int(b), int(n), int(m)), float(time)) for name, moves, (b, n, m), time in rows]
    except (OSError, ValueError, KeyError, TypeError, RuntimeError):  # A user may have no home folder.
        return []


def fastest(timings: Sequence[Timing], moves: str, shape: Sequence[int]) -> str | None:
    """Returns the fastest back end at the timed shape nearest to `shape`, or None if `scan` was not timed there."""

    def _distance(other: Sequence[int]) -> float:
        return sum(abs(math.log(max(a, 1) / max(b, 1))) for a, b in zip(shape, other, strict=True))

    nearest = min((one.shape for one in timings if one.moves == moves), key=_distance, default=None)
    seconds = {one.backend: one.seconds for one in timings if (one.moves, one.shape) == (moves, nearest)}
    return min(seconds, key=seconds.__getitem__) if "scan" in seconds else None


def _path(where: Mapping[str, str]) -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "wetas-jax")  # The fused kernels run on Linux only.
    folder = Path(os.environ.get("WETAS_CACHE") or usual).expanduser()
    return folder / "checks" / f"{hashlib.sha256(json.dumps(where, sort_keys=True).encode()).hexdigest()[:16]}.json"


@functools.cache
def _code_digest() -> str:
    files = sorted(path for path in Path(__file__).parent.glob("_*") if path.is_file())
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]

"""Times soft-DTW in float32 on the device that JAX finds.

The implementations take turns, and their outputs are checked against each other. In the tables, `speedup` compares with
the one named under `against`. That is the fastest other library, or the back end `scan` if none is installed.
"""

import argparse
import json
import math
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from wetas_dtw import _backends
from wetas_dtw._nvidia import idle_gpu
from wetas_dtw.benchmark import collections, long_series, suites, timing
from wetas_dtw.benchmark.race import EVERYONE, Row, Shapes

_SUITES: dict[str, Callable[..., Iterator[Row]]] = {
    "segment": suites.segment,
    "standard": suites.standard,
    "hard": suites.hard,
    "pairs": collections.pairs,
    "barycenter": collections.barycenter,
    "band": long_series.band,
    "error": suites.error,
}
_SHAPED = ("segment", "standard", "hard")  # The suites that take the user's shapes.
_FEATURES = 8
_BYTES_PER_CELL = 48  # A gradient on `scan` takes about this much memory.


def _shape(text: str) -> tuple[int, ...]:
    """Reads BxNxM or BxNxMxD, and returns all four numbers."""
    numbers = re.split("[x,*\N{MULTIPLICATION SIGN}]", "".join(text.lower().split()))
    if len(numbers) not in (3, 4) or not all(one.isdecimal() and int(one) > 0 for one in numbers):
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape. Give batch, rows and columns, as in 32x512x512.")
    return (*map(int, numbers), _FEATURES)[:4]


def _shapes_for(suite: str, shapes: Shapes) -> Shapes:
    """Returns the user's shapes as a suite takes them. The paper's moves need at least as many columns as rows."""
    if suite == "standard":
        return shapes
    return [shape[:3] for shape in shapes if suite != "segment" or shape[1] <= shape[2]]


def _plan(parser: argparse.ArgumentParser, names: list[str] | None, shapes: Shapes | None) -> dict[str, tuple]:
    """Returns the suites to run, each with its arguments after the rounds."""
    if not shapes:
        return dict.fromkeys(names or _SUITES, ())
    if set(names or ()) - set(_SHAPED):
        parser.error(f"--shape applies only to the suites {', '.join(_SHAPED)}")
    if "segment" in (names or ()) and len(_shapes_for("segment", shapes)) < len(shapes):
        parser.error("the suite segment needs at least as many columns as rows")
    for batch, rows, columns, features in shapes:
        # `scan` stores the anti-diagonals as a rectangle, which has up to twice as many cells as the matrix.
        needed = _BYTES_PER_CELL * batch * (rows + columns) * (min(rows, columns) / 2 + features)
        if needed > timing.memory():
            parser.error(
                f"--shape={batch}x{rows}x{columns} needs about {math.ceil(needed / 1e9):,} GB, and the device has "
                f"{timing.memory() / 1e9:.0f} GB. Time a smaller batch."
            )
    return {name: (own,) for name in names or _SHAPED if (own := _shapes_for(name, shapes))}


def main() -> int:
    parser = argparse.ArgumentParser("python -m wetas_dtw.benchmark", description=__doc__)
    parser.add_argument("--suite", action="append", choices=list(_SUITES), help="run only this suite; may be repeated")
    parser.add_argument(
        "--shape",
        action="append",
        type=_shape,
        metavar="BxNxM",
        help=f"time this batch of N x M matrices, in the suites {', '.join(_SHAPED)}; may be repeated. A fourth number "
        f"gives the series' features (default: {_FEATURES})",
    )
    parser.add_argument("--rounds", type=int, default=5, help="how often each implementation is timed (default: 5)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results to this file")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw time against length (.png, .svg or .pdf)")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.plot and options.plot.suffix not in (".png", ".svg", ".pdf"):
        parser.error("--plot must end in .png, .svg or .pdf")
    for path in filter(None, (options.json, options.plot)):
        if path.is_dir() or not path.parent.is_dir():
            parser.error(f"cannot write {path}: name a file in a folder that exists")
    plan = _plan(parser, options.suite, options.shape)

    machine = timing.machine() | {"backends": ", ".join(map(_backends.describe, EVERYONE.ours("segment")))}
    print("; ".join(f"{name}: {value}" for name, value in machine.items()))
    if warning := idle_gpu():
        print(warning, file=sys.stderr)
    results: dict[str, list[Row]] = {}
    for name, arguments in plan.items():
        print(f"\n{_SUITES[name].__doc__}\n", flush=True)
        results[name] = list(_SUITES[name](options.rounds, *arguments))
        print(timing.table(results[name]), flush=True)
    if options.plot:
        from wetas_dtw.benchmark import plot

        panels = plot.measure(options.rounds)
        plot.draw(panels, f"{machine['device']}: {machine['processor']}, {machine['cores']} cores", options.plot)
        results["lengths"] = [row for rows in panels.values() for row in rows]
    if options.json:
        options.json.write_text(json.dumps({"machine": machine} | results, indent=2) + "\n")
    wrong = sorted({row["name"] for rows in results.values() for row in rows if not row.get("agrees", True)})
    if wrong:
        print(f"These implementations disagree with the reference: {', '.join(wrong)}.", file=sys.stderr)
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())

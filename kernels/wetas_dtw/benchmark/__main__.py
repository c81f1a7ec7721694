"""Times soft-DTW in float32 on the device that JAX finds.

The implementations take turns, and their outputs are checked against each other. In the tables, `speedup` compares with
numba in the segment suite, and with the fastest other library elsewhere. `copies` is the time divided by that of
copying the cost matrix.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from wetas_dtw import _backends
from wetas_dtw._nvidia import idle_gpu
from wetas_dtw.benchmark import collections, long_series, suites, timing

_SUITES: dict[str, Callable[[int], Iterator[suites.Row]]] = {
    "segment": suites.segment,
    "standard": suites.standard,
    "pairs": collections.pairs,
    "barycenter": collections.barycenter,
    "band": long_series.band,
    "error": suites.error,
}


def main() -> int:
    parser = argparse.ArgumentParser("python -m wetas_dtw.benchmark", description=__doc__)
    parser.add_argument("--suite", action="append", choices=list(_SUITES), help="run only this suite; may be repeated")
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

    machine = timing.machine() | {"backends": ", ".join(map(_backends.describe, suites.backends("segment")))}
    print("; ".join(f"{name}: {value}" for name, value in machine.items()))
    if warning := idle_gpu():
        print(warning, file=sys.stderr)
    results: dict[str, list[suites.Row]] = {}
    for name in options.suite or _SUITES:
        print(f"\n{_SUITES[name].__doc__}\n", flush=True)
        results[name] = list(_SUITES[name](options.rounds))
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

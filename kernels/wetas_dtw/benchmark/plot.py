"""Plots each implementation's time against the length of the series."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from wetas_dtw.benchmark import suites
from wetas_dtw.benchmark.race import Row


def measure(rounds: int) -> dict[str, list[Row]]:
    return {
        "Two moves, 16 x 16 x length": list(suites.segment(rounds, [(16, 16, n) for n in (100, 1000, 10_000)])),
        "Standard, 4 x length x length x 8": list(
            suites.standard(rounds, [(4, n, n, 8) for n in (32, 128, 512, 1024)])
        ),
    }


def draw(panels: dict[str, list[Row]], title: str, path: Path) -> None:
    figure = Figure((9, 3.6), layout="constrained")
    names: Sequence[str] = list(dict.fromkeys(row["name"] for rows in panels.values() for row in rows))
    for axes, (heading, rows) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        for index, name in enumerate(names):
            if points := [(row["shape"][2], row["ms"]) for row in rows if row["name"] == name]:
                axes.loglog(*zip(*points, strict=True), "o-", label=name, color=f"C{index}")
        axes.set(title=heading, xlabel="length", ylabel="value and gradient, ms")
        axes.legend(frameon=False)
    figure.suptitle(title, fontsize=10)
    figure.savefig(path, dpi=100)

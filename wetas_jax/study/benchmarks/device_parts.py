"""The child processes of `--what=device` that time something. Each writes its figures to a file as JSON."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wetas_dtw.benchmark import collections, suites
from wetas_dtw.benchmark.race import Contenders
from wetas_dtw.benchmark.timing import interleaved

_ROUNDS = 3
# Each suite's function, its headline shape and its shape in the small form.
_SUITES: dict[str, Any] = {
    "segment": (suites.segment, (64, 16, 1000), (2, 3, 8)),
    "standard": (suites.standard, (32, 512, 512, 8), (2, 5, 6, 2)),
    "hard": (suites.hard, (1, 2048, 2048), (1, 5, 6)),
    "pairs": (collections.pairs, (2000, 48, 1), (3, 4, 1)),
}


def kernels(names: Sequence[str], backends: Sequence[str], rivals: Sequence[str], small: bool) -> dict[str, Any]:
    """Times these back ends and rivals on the headline shape of each named suite."""
    contenders, chosen = Contenders(backends, rivals), {name: _SUITES[name] for name in names}
    return {
        name: list(suite(1 if small else _ROUNDS, [tiny if small else shape], contenders))
        for name, (suite, shape, tiny) in chosen.items()
    }


def step(settings: dict[str, Any], small: bool) -> dict[str, Any]:
    """Times the paper's training step, at GHL's shape and with its settings unless `settings` overrides them."""
    from wetas_jax.methods.paper.settings import PAPER_SETTINGS, PaperConfig
    from wetas_jax.study.benchmarks.paper_step import GHL_SHAPE, paper_step

    shape = (4, 40, 3) if small else GHL_SHAPE
    timed = paper_step(PaperConfig(**PAPER_SETTINGS["ghl"] | settings), shape)
    timed.call()
    return {"shape": shape, "backend": timed.backend, "ms": 1000 * interleaved({"step": timed.call}, _ROUNDS)["step"]}


if __name__ == "__main__":
    target, part, arguments = sys.argv[1:]
    figures = (step if part == "step" else kernels)(**json.loads(arguments))
    Path(target).write_text(json.dumps(figures), encoding="utf-8")

"""The child process that uses the device. It reports each case and each result as a line of JSON in a file of notes."""

import functools
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

import wetas_dtw
from wetas_dtw import _backends, _timings
from wetas_dtw._nvidia import idle_gpu
from wetas_dtw.benchmark import peers, timing
from wetas_dtw.check import cases

_ROUNDS = 3


def main(notes: str, request: str = "", backend: str | None = None) -> None:
    """Checks and times a back end on the cases in `request`. Without a back end, it describes the device instead."""

    def _note(**facts: Any) -> None:
        with open(notes, "a", encoding="utf-8") as file:
            print(json.dumps(facts), file=file)

    if backend is None:
        listed = {name: _backends.wrong_platform(name) for name in _backends.BACKENDS}
        facts = {"identity": _timings.identity(), "machine": timing.machine(), "warning": idle_gpu()}
        return _note(**facts, backends=listed, done=True)
    if problem := _backends.problem(backend):  # This loads the kernel, which can crash too.
        return _note(problem=problem, done=True)
    for index, (fields, is_timed) in enumerate(json.loads(Path(request).read_text(encoding="utf-8"))):
        case = cases.Case(fields[0], tuple(fields[1]), *fields[2:])
        if backend == "prefix" and case.moves != "segment":
            continue
        _note(case=str(case))
        if is_timed:
            cost, options = cases.inputs(case)
            call = peers.jitted(functools.partial(wetas_dtw.soft_dtw, backend=backend, **options), cost)
            call()
            _note(timing=(backend, case.moves, case.shape, timing.interleaved({backend: call}, _ROUNDS)[backend]))
        else:
            errors = cases.errors(cases.solve(case, backend), dict(np.load(Path(request).with_name(f"{index}.npz"))))
            _note(errors=errors)
            if not cases.agrees(*errors):
                break
    return _note(done=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

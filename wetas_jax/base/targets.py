"""Checks the paths that a command is asked to write, before it does any work."""

import contextlib
import json
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.base.output import is_stream

_OUTPUTS = (b"series,start,end,score", b"series,row,", b'{"series":', b"<!doctype html")  # How our own outputs begin.


def require_free(targets: Sequence[Path], inputs: Iterable[Path | None] = (), workdir: Path | None = None) -> None:
    """Raises InputError if a target cannot be written, or if writing it would destroy something that is needed.

    That is one of the `inputs`, standard input, another target, a file of any run, or a file that the run in `workdir`
    was trained on.
    """
    needed = [path for path in (*inputs, *(_training_inputs(workdir) if workdir else ())) if path and path.exists()]
    files = [Path(os.path.realpath(target)) for target in targets if target.is_dir() or not is_stream(target)]
    for file in files:
        if file.is_dir():
            raise InputError(f"{file} is a folder; name a file in it.")
        if files.count(file) > 1 or _belongs_to_a_run(file) or (file.exists() and _is_needed(file, needed)):
            raise InputError(
                f"Writing {file} would overwrite the input, a file of a run or another output. Choose another name."
            )
        if not os.access(next(folder for folder in file.parents if folder.exists()), os.W_OK):
            raise InputError(f"Cannot write {file}: its folder is not writable. Choose another folder.")


def _training_inputs(workdir: Path) -> list[Path]:
    """Returns the paths that a run read: as its command gave them, and as they lie from the run's folder."""
    with contextlib.suppress(OSError, ValueError, AttributeError, TypeError):  # Opening the model reports such damage.
        stored = json.loads((workdir / run_files.CONFIG).read_bytes())
        given = [Path(stored[name]).expanduser() for name in run_files.INPUTS if stored.get(name)]
        return given + [workdir / path for path in stored.get("input_paths", ())]
    return []


def _belongs_to_a_run(file: Path) -> bool:
    is_result = file.exists() and file.name in (run_files.CONFIG, *run_files.RESULTS)
    if is_result and (file.parent / run_files.CONFIG).exists():
        return any((file.parent / name).exists() for name in (run_files.LOCK, run_files.CHECKPOINTS))
    return any(one.name == run_files.CHECKPOINTS and (one.parent / run_files.BEST).is_dir() for one in file.parents)


def _is_needed(file: Path, needed: Sequence[Path]) -> bool:
    with contextlib.suppress(OSError, ValueError, AttributeError):  # Standard input may be closed, or not be a file.
        if os.path.samestat(file.stat(), os.fstat(sys.stdin.fileno())):
            return True
    if any(map(file.samefile, needed)):
        return True
    if not any(path.resolve() in file.parents for path in needed):
        return False
    with file.open("rb") as content:  # A folder of data may also hold an earlier output.
        return not content.read(32).lower().startswith(_OUTPUTS)

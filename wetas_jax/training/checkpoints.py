"""Stores records, which are named arrays with a JSON header. This is the only module that knows orbax.

A record is written under a temporary name and renamed, so it exists whole or not at all. Its digest
covers the header and every array. Reading one parses JSON and raw numbers, and runs no code.
"""

import asyncio
import hashlib
import json
import logging
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.base.run_files import FORMAT_VERSION, check_version

_LOG = logging.getLogger(__name__)


class Record(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    format_version: int = FORMAT_VERSION  # The format in which it was read. A record is always written in today's.


class DamagedError(InputError):
    """A record cannot be read back as it was written."""


class Shelf:
    """A folder of numbered records, of which the newest few are kept."""

    def __init__(self, folder: Path, keep: int = 2) -> None:
        self.folder, self._keep = folder.absolute(), keep

    def numbers(self) -> list[int]:
        """Returns the numbers of the records, with the newest first."""
        paths = self.folder.iterdir() if self.folder.is_dir() else ()
        return sorted((int(path.name) for path in paths if path.name.isdecimal()), reverse=True)

    def add(self, record: Record) -> None:
        older = self.numbers()
        partial = self.folder / "partial"
        try:
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir(parents=True)
            with _checkpointer() as checkpointer:
                checkpointer.save(partial / "arrays", {str(i): a for i, a in enumerate(record.arrays.values())})
            header = {"format_version": FORMAT_VERSION, "names": list(record.arrays), "header": record.header}
            (partial / "record.json").write_text(json.dumps(header | {"sha256": _digest(record)}), encoding="utf-8")
            if jax.process_index():  # Orbax skips in silence what it leaves to process 0, so the record is read back.
                _read(partial)
            _flush(partial)
            partial.rename(self.folder / str(max(older, default=0) + 1))
        except Exception as error:  # Orbax reports a full disk as ValueError, among others.
            shutil.rmtree(partial, ignore_errors=True)
            cause = "the disk is full" if "No space left" in str(error) else str(error).split("\n")[0][:300]
            raise InputError(
                f"Could not save to {self.folder}: {cause}. Earlier checkpoints are intact; "
                "make room and run the same command again."
            ) from error
        for number in older[self._keep - 1 :]:
            shutil.rmtree(self.folder / str(number), ignore_errors=True)

    def read(self, number: int) -> Record:
        return _read(self.folder / str(number))

    def newest(self) -> Record | None:
        """Returns the newest record that is whole. It renames damaged ones, so that they displace no good one."""
        damaged: list[Path] = []
        for number in self.numbers():
            path = self.folder / str(number)
            try:
                record = _read(path)
            except DamagedError as error:
                _LOG.warning("%s Training goes on from an earlier one.", error)
                damaged.append(path)
                continue
            for bad in damaged:
                bad.rename(bad.with_name(f"damaged-{bad.name}-{bad.stat().st_mtime_ns}"))
            return record
        if damaged:
            raise DamagedError(
                f"Every checkpoint in {self.folder} is damaged. Restore it from a copy, or train in a new folder."
            )
        return None


def _read(path: Path) -> Record:
    try:
        stored = json.loads((path / "record.json").read_text(encoding="utf-8"))
        check_version(stored, path)
        with _checkpointer() as checkpointer:
            arrays = checkpointer.restore(path / "arrays", {str(i): np.zeros(()) for i in range(len(stored["names"]))})
        named = {name: np.asarray(arrays[str(i)]) for i, name in enumerate(stored["names"])}
        record = Record(stored["header"], named, stored["format_version"])
        if _digest(record) != stored["sha256"]:
            raise ValueError("its checksum does not match")
    except InputError:
        raise
    except Exception as error:
        raise DamagedError(f"Checkpoint {path} is damaged ({str(error).splitlines()[0][:120]}).") from error
    return record


def _checkpointer() -> Any:
    """Returns a checkpointer that involves this process alone."""
    import orbax.checkpoint as ocp  # It takes a second or more to import.
    import tensorstore

    async def _write(array: np.ndarray, info: Any) -> None:
        await info.await_path_creation()
        spec = ocp.type_handlers.get_json_tspec_write(
            info, info.is_ocdbt_checkpoint, array.shape, array.shape, array.dtype, process_index=0
        )
        store = await tensorstore.open(spec, dtype=array.dtype, create=True, context=info.ts_context)
        await store.write(array)

    class _AnyProcess(ocp.type_handlers.NumpyHandler):
        """Writes the same files as orbax's own handler, which writes NumPy arrays only in process 0."""

        async def serialize(self, values: Sequence[np.ndarray], infos: Sequence[Any], args: Any = None) -> list:
            await asyncio.gather(*map(_write, values, infos))
            return []

    index = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(index, active_processes={index}, barrier_sync_key_prefix="own")
    # Records hold no JAX arrays, but orbax warns if it has no handler for them.
    handlers = (np.ndarray, _AnyProcess()), (jax.Array, ocp.type_handlers.ArrayHandler())
    registry = ocp.type_handlers.create_type_handler_registry(*handlers)
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone, type_handler_registry=registry)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _digest(record: Record) -> str:
    digest = hashlib.sha256(json.dumps(record.header, sort_keys=True).encode())
    for name, array in record.arrays.items():
        digest.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _flush(folder: Path) -> None:
    """Forces a record to the disk. Older records are deleted next, so this one must outlast a power cut."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())

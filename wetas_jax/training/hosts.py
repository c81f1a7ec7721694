"""The devices and processes that a run uses."""

import contextlib
import io
import json
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from wetas_dtw.runtime import agree_on_backend, describe_backend, idle_gpu
from wetas_jax.base.cache import cache_folder
from wetas_jax.base.errors import InputError
from wetas_jax.training.checkpoints import Record
from wetas_jax.training.settings import Cluster

_LOG = logging.getLogger(__name__)
_RELAYED_BYTES = 1 << 18  # Messages have one size, so that one compiled program carries them all.
_leader = 0
_works_alone = False
_real_stdout: int | None = None  # The descriptor that stdout had, while it is led to stderr.


@contextlib.contextmanager
def joined(cluster: Cluster) -> Iterator[None]:
    """Starts JAX's distributed runtime, if it was asked for. Enter it before anything touches a device."""
    _initialize(cluster)
    try:
        with _stdout_to_stderr() if jax.distributed.is_initialized() else contextlib.nullcontext():
            if jax.distributed.is_initialized():
                _compile_alike()
            yield
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        lost = re.search("gloo|nccl|connection|UNAVAILABLE|DEADLINE", str(error), re.IGNORECASE)
        if jax.process_count() == 1 or not (lost or isinstance(error, InputError)):
            raise
        message = "Another process has died or cannot be reached. Start all of them again to resume."
        print(f"error: {error if isinstance(error, InputError) else message}", file=sys.stderr, flush=True)
        time.sleep(1)  # This lets the others print the same before they lose the coordinator.
        os._exit(1)  # An orderly exit would wait minutes for processes that will not come.


def _compile_alike() -> None:
    """Makes all processes compile identical programs. Otherwise they would wait for one another forever.

    From JAX 0.12 on, programs do not meet on a CPU even if they differ only in the Python lines that called them.
    """
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_compilation_cache_include_metadata_in_key", True)
    agree_on_backend()


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Leads stdout to stderr, because Gloo announces its connections there and stdout is for results."""
    global _real_stdout
    _real_stdout = saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
        _real_stdout = None


@contextlib.contextmanager
def stdout() -> Iterator[IO[bytes]]:
    """Where results go, also while the processes are joined."""
    if _real_stdout is None:
        yield sys.stdout.buffer
    else:
        with open(_real_stdout, "wb", closefd=False) as file:
            yield file


def work_alone() -> None:
    """From now on, this process computes on its own devices, with data that the others do not have."""
    global _works_alone
    _works_alone = True


def devices() -> list[jax.Device]:
    """The devices that share each batch."""
    return jax.local_devices() if _works_alone else jax.devices()


def _initialize(cluster: Cluster) -> None:
    # This service would catch SIGTERM and only log it, so a process could not be stopped before training begins.
    jax.config.update("jax_enable_preemption_service", False)
    explicit = cluster.coordinator, cluster.num_processes, cluster.process_id
    if all(value is None for value in explicit):
        if cluster.distributed:
            try:
                jax.distributed.initialize(heartbeat_timeout_seconds=cluster.peer_timeout)
            except ValueError as error:
                raise InputError(
                    "--distributed found no cluster. Pass --coordinator, --num_processes and --process_id."
                ) from error
        return
    host, _, port = (cluster.coordinator or "").rpartition(":")
    if not (host and port.isdecimal() and cluster.process_id in range(cluster.num_processes or 0)):
        raise InputError("Pass --coordinator=HOST:PORT, --num_processes=N and a --process_id from 0 to N-1 together.")
    jax.distributed.initialize(
        *explicit,
        cluster_detection_method="deactivate",
        # By default JAX listens on every interface, which a run on one machine must not.
        coordinator_bind_address=cluster.coordinator if host in ("127.0.0.1", "localhost", "[::1]") else None,
        heartbeat_timeout_seconds=cluster.peer_timeout,
    )


def describe(dtw_backend: str) -> str:
    """Returns a line on the devices and the back end. It also warns of a GPU that goes unused."""
    if warning := idle_gpu():
        _LOG.warning("%s", warning)
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind} in {jax.process_count()} process(es)"
    return f"devices: {devices}; soft-DTW back end: {describe_backend(dtw_backend)}"


def is_leader() -> bool:
    """Whether this is the one process that reads and writes the run's folder."""
    return jax.process_index() == _leader


def elect(claim: Sequence[int]) -> None:
    """The process with the highest claim becomes the leader, and of equals the first."""
    global _leader
    if jax.process_count() > 1:
        claims = multihost_utils.process_allgather(np.array(claim, np.int32)).tolist()
        _leader = claims.index(max(claims))


def from_any(names: set[str]) -> set[str]:
    """Gives every process the names of whichever process has the most."""
    elect([len(names)])
    record = from_leader(lambda: Record({"names": sorted(names)}, {}))
    return set(record.header["names"] if record else ())


def from_leader(produce: Callable[[], Record | None]) -> Record | None:
    """Runs `produce` in the leader, and gives every process its result or its InputError."""
    if jax.process_count() == 1:
        return produce()
    buffer = io.BytesIO()
    if is_leader():
        try:
            header, arrays, _ = produce() or (None, {}, None)
            message: dict[str, Any] = {"header": header, "names": list(arrays)}
        except InputError as error:
            message, arrays = {"error": str(error)}, {}
        np.savez(buffer, *arrays.values(), message=json.dumps(message))
    size = int(multihost_utils.broadcast_one_to_all(np.int32(buffer.tell()), is_leader()))
    padded = np.frombuffer(buffer.getvalue().ljust(size, b"\0"), np.uint8)
    payload = multihost_utils.broadcast_one_to_all(padded, is_leader())
    stored = np.load(io.BytesIO(np.asarray(payload, np.uint8).tobytes()))
    message = json.loads(str(stored["message"]))
    if "error" in message:
        raise InputError(message["error"])
    if message["header"] is None:
        return None
    return Record(message["header"], {name: stored[f"arr_{i}"] for i, name in enumerate(message["names"])})


def gathered(numbers: Sequence[int]) -> np.ndarray:
    """Returns what each process passed, as [processes, len(numbers)]. Every process must call this together."""
    own = np.array(numbers, np.int32)
    return own[None] if jax.process_count() == 1 else np.asarray(multihost_utils.process_allgather(own))


def relayed(pieces: Iterable[bytes], source: int) -> Iterator[bytes]:
    """Gives every process the bytes of the process `source`. Each must take them all."""
    if jax.process_count() == 1:
        yield from pieces
        return
    is_source, pending, rest = jax.process_index() == source, b"", iter(pieces)
    while True:
        while is_source and len(pending) < _RELAYED_BYTES and (piece := next(rest, None)) is not None:
            pending += piece
        message, pending = pending[:_RELAYED_BYTES], pending[_RELAYED_BYTES:]
        padded = np.frombuffer(message.ljust(_RELAYED_BYTES, b"\0"), np.uint8)
        size, payload = multihost_utils.broadcast_one_to_all((np.int32(len(message)), padded), is_source)
        yield np.asarray(payload, np.uint8)[: int(size)].tobytes()
        if size < _RELAYED_BYTES:
            return


def require_agreement(digest: str) -> None:
    """Raises unless all processes pass the same hexadecimal `digest`, which stands for their data and settings."""
    if jax.process_count() > 1:
        digests = multihost_utils.process_allgather(np.int32(int(digest[:7], 16)))
        if len(set(digests.tolist())) > 1:
            raise InputError("The processes differ in their data or settings. Give each the same files and flags.")


def keep_compiled_programs() -> None:
    """Turns on JAX's persistent cache, unless the user has configured it or the folder is not writable.

    It also stays off for several processes on GPUs, which divide XLA's autotuning among them. Only process 0 writes
    the cache. If it alone found a program there, it would skip its share, and the others would wait for that share.
    """
    shares_autotuning = jax.distributed.is_initialized() and jax.process_count() > 1 and jax.default_backend() == "gpu"
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        if shares_autotuning and os.environ["JAX_COMPILATION_CACHE_DIR"]:
            _LOG.warning(
                "JAX_COMPILATION_CACHE_DIR must be one folder that all GPU hosts share. "
                "If each has its own, unset it, or a later run may hang while it compiles."
            )
        return
    if shares_autotuning:
        return
    with contextlib.suppress(OSError):
        (folder := cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

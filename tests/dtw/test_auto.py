"""What `auto` and `pairwise` decide for a GPU. The CUDA kernel's source runs on the host, as if that were one."""

import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import wetas_dtw
from wetas_dtw import _backends, _blocks, _cuda, _memory, _timings, _trust
from wetas_dtw._arguments import Options
from wetas_dtw._timings import Timing
from wetas_dtw.check import cases

pytestmark = [pytest.mark.usefixtures("own_cache", "unoptimised"), pytest.mark.cpu_only]
SMALL, LARGE = (32, 32, 32), (32, 512, 512)
JOB = """
import json, sys, jax
from wetas_dtw import _cuda, _trust, runtime
address, index = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address)
jax.default_backend, _cuda.problem = lambda: "gpu", lambda: None
chosen = [runtime.choose_backend("auto", "standard", (9, 9), "gpu")]
for passes in (True, index == 0):
    _trust._cuda_passes = lambda: passes
    runtime.agree_on_backend()
    chosen.append(runtime.choose_backend("auto", "standard", (9, 9), "gpu"))
print(json.dumps(chosen))
"""


@pytest.fixture
def gpu(cuda_on_host, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(_cuda, "problem", lambda: None)
    monkeypatch.setattr(_cuda, "_THREADS", 2)  # Barriers are slow on the host.
    _trust._cuda_passes.cache_clear()
    yield
    _trust._cuda_passes.cache_clear()
    jax.clear_caches()


def chosen(*shapes):
    return [_backends.choose("auto", "standard", shape, "gpu") for shape in shapes]


def test_the_kernel_is_tried_at_first_use_even_within_a_trace(gpu):
    traced = jax.jit(jax.vmap(jax.grad(wetas_dtw.soft_dtw))).trace(jax.ShapeDtypeStruct((3, 50, 40), np.float32))
    assert [_cuda.HANDLER in traced.lower(lowering_platforms=(one,)).as_text() for one in ("cuda", "tpu")] == [1, 0]
    assert chosen(SMALL, (1, 100_000, 100_000)) == ["cuda", "scan"] and _trust._cuda_passes.cache_info().misses == 1


@pytest.mark.parametrize("fault", ["disagrees with `scan`", "cannot run here"])
def test_a_faulty_kernel_is_not_taken(gpu, fault, monkeypatch):
    right = _cuda.value_and_alignment

    def faulty(*arguments):
        if fault == "cannot run here":
            raise jax.errors.JaxRuntimeError("no kernel image is available")
        value, alignment = right(*arguments)
        return value, 0.9 * alignment

    monkeypatch.setattr(_cuda, "value_and_alignment", faulty)
    monkeypatch.setattr(cases, "FIRST_USE", [cases.Case("standard", (2, 3, 4))])
    with pytest.warns(RuntimeWarning, match=fault) as warned:
        assert chosen(SMALL, LARGE) == ["scan", "scan"]
    assert len(warned) == 1


def test_a_stored_check_of_this_device_decides_in_place_of_the_trial(gpu, monkeypatch):
    monkeypatch.setattr(_trust, "_cuda_fault", lambda: None)
    shapes, where = ((16, 20, 40), (32, 900, 400)), _timings.identity()
    times = {("scan", SMALL): 1, ("cuda", SMALL): 2, ("scan", LARGE): 9, ("cuda", LARGE): 3}
    timings = [Timing(name, "standard", shape, seconds) for (name, shape), seconds in times.items()]
    for other in ("device", "jax", "kernels"):
        _timings.remember(where | {other: "another"}, timings)
    assert chosen(*shapes) == ["cuda", "cuda"]
    _timings.remember(where, timings)
    assert chosen(*shapes) == ["scan", "cuda"]
    path = _timings.remember(where, [one for one in timings if one.backend == "scan"])  # The kernel failed the check.
    assert chosen(*shapes) == ["scan", "scan"]
    path.write_text('{"timings": [[1]]}')
    assert chosen(*shapes) == ["cuda", "cuda"]


def test_two_processes_take_the_kernel_only_if_it_is_right_in_both():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        command = [sys.executable, "-c", JOB, f"127.0.0.1:{probe.getsockname()[1]}"]
    processes = [subprocess.Popen([*command, index], stdout=subprocess.PIPE, text=True) for index in "01"]
    try:
        outputs = [json.loads(process.communicate(timeout=120)[0].splitlines()[-1]) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert outputs == [["scan", "cuda", "scan"]] * 2


def test_blocks_grow_with_the_devices_memory_and_stay_within_it(monkeypatch):
    def pairs(length, backend="scan"):
        side = _blocks.Side(jax.ShapeDtypeStruct((2000, length, 1), np.float32), None)
        return _blocks.Blocks(Options("standard", "closed", backend, 1.0, None), None, True).pairs(side, side)

    class Device:
        def memory_stats(self):
            return {"bytes_limit": 60 << 30}

    series = np.random.default_rng(0).normal(size=(40, 5, 1)).astype(np.float32)
    expected, on_cpu = wetas_dtw.pairwise(series), [pairs(512), pairs(512, "native")]
    monkeypatch.setattr(jax, "local_devices", lambda: [Device()])
    assert _memory.device_bytes() == 8 << 30 and pairs(512, "native") == on_cpu[1]
    assert on_cpu[0] < 20 and pairs(512) > 500 and pairs(150) > 5000
    assert_allclose(wetas_dtw.pairwise(series, backend="scan"), expected, rtol=1e-5, atol=1e-5)
    gradient = jax.jit(jax.grad(lambda x: wetas_dtw.pairwise(x, backend="scan").sum()))
    compiled = gradient.lower(jax.ShapeDtypeStruct((100, 512, 1), np.float32)).compile()
    assert 1 << 30 < compiled.memory_analysis().temp_size_in_bytes < 15 << 30

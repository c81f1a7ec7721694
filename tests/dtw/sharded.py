"""Runs on four virtual devices for test_sharding.py, and prints what it finds as JSON.

Its argument is the host's build of the CUDA kernel.
"""

import functools
import json
import re
import sys

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

import wetas_dtw
from wetas_dtw import _cuda, _library

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)
_library.register(sys.argv[1], [_cuda.HANDLER], "cpu")
_cuda.problem = lambda: None

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(8, 3, 1)).astype(np.float32), RNG.normal(size=(2, 1, 4, 1)).astype(np.float32)
ROWS = RNG.integers(1, 4, 8).astype(np.int32)
BATCH = PartitionSpec("batch")


def with_gradient(function):
    def both(x, rows):
        values, pull = jax.vjp(lambda x: function(x, rows), x)
        return values, pull(0 * values + 1)[0]  # Unlike `ones_like`, this is sharded as the values are.

    return both


def distances(backend):
    """The sharded axis is the second of two, and y and its lengths broadcast along it."""
    options = {"moves": "segment", "backend": backend}
    return with_gradient(lambda x, rows: wetas_dtw.distance(x, Y, lengths=(rows, 4), **options).T)


def mapped(x, rows):
    return jax.vmap(lambda x, rows: wetas_dtw.distance(x, Y[:, 0], lengths=(rows, 4), moves="segment"))(x, rows)


def pairs(x, rows):
    return wetas_dtw.pairwise(x, Y[:, 0], lengths=(rows, 4), moves="segment")


def mapped_scan(x, rows):
    options = {"moves": "segment", "backend": "scan"}
    return jax.vmap(lambda x, rows: wetas_dtw.distance(x, Y[:, 0], lengths=(rows, 4), **options))(x, rows)


def paths(x, rows):
    return (wetas_dtw.path((x - Y[0, 0].T[None]) ** 2, lengths=(rows, 4)),)


def traced(function, mode):
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto if mode == "jit" else AxisType.Explicit,))
    arguments = jax.device_put((X, ROWS), NamedSharding(mesh, BATCH))
    if mode == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=BATCH, out_specs=BATCH)
    return jax.jit(function).trace(*arguments), arguments


REFERENCE = distances("scan")


@functools.cache
def unsharded(function):
    return jax.jit(function)(X, ROWS)


def examine(function, mode, platform=None, reference=REFERENCE):
    program, arguments = traced(function, mode)
    compiled = program.lower().compile()
    results = compiled(*arguments)
    found = {
        "error": max(
            float(np.abs(np.asarray(a) - np.asarray(b)).max())
            for a, b in zip(results, unsharded(reference), strict=True)
        ),
        "moves": re.findall(r"all-gather|all-to-all|all-reduce|collective-permute", compiled.as_text()),
        "shards": [result.addressable_shards[0].data.shape[0] for result in results],
    }
    if platform:
        text = program.lower(lowering_platforms=(platform,)).as_text()
        found["lowered"] = sorted(
            set(re.findall(r"@(tpu_custom_call|WetasDtwCuda|CustomSPMDPartitioning)|all_gather", text))
        )
    return found


report = {}
for mode in ("shard_map", "explicit", "jit"):
    for backend in (*wetas_dtw.available_backends(), "pallas"):
        report[f"{backend} {mode}"] = examine(distances(backend), mode, {"pallas": "tpu", "cuda": "cuda"}.get(backend))
    if mode != "shard_map":
        report |= {f"{one.__name__} {mode}": examine(with_gradient(one), mode) for one in (mapped, mapped_scan, pairs)}
    report[f"paths {mode}"] = examine(paths, mode, reference=paths)
elsewhere = NamedSharding(AbstractMesh((8,), ("batch",), (AxisType.Auto,)), BATCH)
for backend in ("auto", "pallas"):  # Exporting for devices that this machine lacks must not raise.
    function = jax.jit(functools.partial(wetas_dtw.soft_dtw, backend=backend))
    exported = jax.export.export(function, platforms=["tpu"])(
        jax.ShapeDtypeStruct(X.shape, X.dtype, sharding=elsewhere)
    )
    assert exported.nr_devices == 8 and ("tpu_custom_call" in exported.mlir_module()) == (backend == "pallas")
print(json.dumps(report))

"""Every back end keeps each example on its device, in each of JAX's ways to shard a batch."""

import json
import sys
from pathlib import Path

import pytest
from simulated import execute


@pytest.mark.cpu_only
def test_nothing_is_gathered(cuda_on_host):
    result = execute([sys.executable, str(Path(__file__).with_name("sharded.py")), cuda_on_host])
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)
    assert {name.split()[0] for name in report} >= {"scan", "prefix", "pallas", "cuda", "mapped", "pairs", "paths"}
    for name, found in report.items():
        assert found["error"] < 1e-4 and found["moves"] == [] and set(found["shards"]) == {2}, (name, found)
    for backend, kernel in (("pallas", "tpu_custom_call"), ("cuda", "WetasDtwCuda")):
        assert report[f"{backend} shard_map"]["lowered"] == report[f"{backend} explicit"]["lowered"] == [kernel]
        # Under a plain jit the kernel is lowered only once the compiler has split the batch.
        assert "CustomSPMDPartitioning" in report[f"{backend} jit"]["lowered"]

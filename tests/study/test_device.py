"""`wetas benchmark --what=device`, in its small form."""

import json
import os
import sys

import pytest
from simulated import execute

import wetas_dtw

# Every process of the trial starts with this. It makes the native kernel abort, and leaves one rival, which fails.
FAULTS = """
import ctypes, os, resource, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
sys.addaudithook(lambda event, given: event == "ctypes.dlopen" and "_libdtw." in str(given[0]) and os.abort())
sys.modules.update(dict.fromkeys(["torchdtw", "ddtw", "ott", "numba", "tslearn", "aeon", "dtaidistance"]))
"""


@pytest.mark.cpu_only
@pytest.mark.skipif("native" not in wetas_dtw.available_backends(), reason="the native kernel is not built")
def test_a_crashing_back_end_and_a_failing_rival_lose_nothing_else(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(FAULTS)
    (tmp_path / "pysdtw.py").write_text("raise OSError('a library is missing')")
    target, path = tmp_path / "device.json", os.pathsep.join([str(tmp_path), *filter(None, [os.getenv("PYTHONPATH")])])
    command = [sys.executable, "-m", "wetas_jax", "benchmark", "--what=device", "--small", f"--json={target}"]
    done = execute(command, PYTHONPATH=path)
    assert done.returncode == 1 and "error: These parts failed: check native." in done.stderr, done.stderr
    figures = json.loads(target.read_text())
    assert figures == json.loads(done.stdout) and figures["machine"]["platform"] == "cpu"
    parts = figures["parts"]
    assert parts["check native"]["result"].startswith("FAILED: crashed (Abort")
    assert parts["pysdtw"]["result"] == "FAILED: it could not run" and "is missing" in parts["pysdtw"]["output"]
    passed = {name for name, part in parts.items() if part["result"] == "passed"}
    assert passed == {"check scan", "check prefix", "kernels", "pairs", "step", "train fast", "train paper"}
    assert {row["name"] for row in parts["kernels"]["segment"]} == {"scan", "prefix"}
    assert parts["step"]["ms"] > 0 and len(parts["train paper"]["losses"]) == 3


@pytest.mark.parametrize("flag", ["--json=/nonexistent/device.json", "--seconds=0"])
def test_a_mistake_is_refused_before_the_trial(flag):
    done = execute([sys.executable, "-m", "wetas_jax", "benchmark", "--what=device", flag])
    assert done.returncode == 1 and done.stderr.startswith("error: ") and flag.split("=")[0] in done.stderr

"""`python -m wetas_dtw.check`."""

import os
import sys

import jax
import numpy as np
import pytest

from wetas_dtw import _nvidia, _timings
from wetas_dtw.check import __main__ as command
from wetas_dtw.check import cases, trials

pytestmark = [pytest.mark.usefixtures("own_cache"), pytest.mark.cpu_only]
FAULTY = """
import os, sys, types, resource
from wetas_dtw import _backends, _scan
from wetas_dtw.check import child

def backend(value):
    return types.SimpleNamespace(value=value, value_and_alignment=_scan.value_and_alignment)

def crash(*arguments):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    print("an illegal address", flush=True)
    os.abort()

_backends.BACKENDS.clear()
_backends.BACKENDS |= {"scan": _scan, "wrong": backend(lambda *a: 1.01 * _scan.value(*a)), "crashes": backend(crash)}
_backends.BACKENDS["cuda"] = _backends._cuda
child.main(*sys.argv[1:])
"""


def test_a_wrong_and_a_crashing_back_end_are_named_and_not_remembered(monkeypatch, capsys):
    monkeypatch.setattr(trials, "CHILD", (sys.executable, "-c", FAULTY))
    monkeypatch.setattr(cases, "AWKWARD", [cases.Case("segment", (4, 3, 6), holes=True)])
    monkeypatch.setattr(cases, "TIMED", [cases.Case("segment", (1, 2, 3))])
    assert command.check(200) == 1
    printed = capsys.readouterr().out
    verdicts = {line.split()[1]: line.split("|")[2].strip() for line in printed.splitlines() if line.startswith("| ")}
    assert verdicts["scan"] == "passed" and verdicts["cuda"] == "skipped: it is for a GPU"
    assert verdicts["wrong"] == "FAILED: wrong on segment, 4 x 3 x 6, gamma 0.5, holes"
    assert verdicts["crashes"].startswith("FAILED: crashed (Abort") and "    an illegal address" in printed
    assert [one.backend for one in _timings.recall()] == ["scan"] and f"jax: {jax.__version__}" in printed


def test_a_back_end_that_hangs_is_killed(monkeypatch):
    notes = '{"case": "the first"}\n{"timing": ["x", "segment", [1], 1]}'
    hang = f"""echo '{notes}' >>"$1"; echo $$; exec sleep 99"""
    monkeypatch.setattr(trials, "CHILD", ("sh", "-c", hang, "child"))
    trial = trials.attempt("x", {"backends": {"x": None}}, "request", 1)
    assert trial.failure == "no result in 1 s on the first" and not trial.timings
    with pytest.raises(ProcessLookupError):
        os.kill(int(trial.output), 0)


def test_a_host_of_a_tpu_pod_is_told_not_to_wait_for_the_others(monkeypatch):
    pod = {"TPU_PROCESS_BOUNDS": "2,2,1", "TPU_WORKER_HOSTNAMES": "a,b,c,d", "TPU_VISIBLE_CHIPS": "2,3"}
    for name, value in (pod | {"MEGASCALE_NUM_SLICES": "2"}).items():
        monkeypatch.setenv(name, value)
    show = "echo $TPU_PROCESS_BOUNDS $TPU_WORKER_HOSTNAMES $TPU_VISIBLE_CHIPS $MEGASCALE_NUM_SLICES; exec sleep 99"
    monkeypatch.setattr(trials, "CHILD", ("sh", "-c", show))
    monkeypatch.setattr(trials, "_START_SECONDS", 0.5)
    probe = trials.probe(600)
    assert (probe.output, probe.failure) == ("1,1,1 localhost 2", "no result in 0.5 s")


def test_nan_and_infinity_do_not_pass_for_right():
    right = {"alone": np.array([1, np.inf]), "value": np.array([1, np.inf]), "alignment": np.ones((2, 1, 1))}
    assert cases.errors(right, right) == (0, 0)
    for name, wrong in (("alone", [np.nan, np.inf]), ("value", [1, 1e30]), ("alignment", [[[1]], [[np.nan]]])):
        assert not cases.agrees(*cases.errors(right | {name: np.array(wrong)}, right))


def test_an_idle_gpu_is_noticed(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: Tesla V100 (UUID: GPU-0)'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert jax.default_backend() == "cpu" and _nvidia.idle_gpu() is None  # The tests ask for the CPU.
    monkeypatch.delenv("JAX_PLATFORMS")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert "'.[cuda12]' for a V100" in _nvidia.idle_gpu()
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'No devices found.'\n")
    assert _nvidia.idle_gpu() is None

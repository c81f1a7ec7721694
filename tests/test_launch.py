"""The launchers, against stand-ins that run what they are given."""

import json
import os
import shlex
import sys
from pathlib import Path

import pytest
from simulated import execute

LAUNCH = Path(__file__).parents[1] / "launch"
FLAGS = ['--data=my logs/it\'s $(id) `id` "q" *;\n.csv', "--window=1h", ""]
STAND_INS = {
    "sbatch": 'for word; do case $word in --wrap=*) exec sh -c "${word#*=}";; esac; done',
    "gcloud": 'for word; do case $word in --command=*) exec sh -c "${word#*=}";; esac; done',
    "srun": 'shift; exec "$@"',
    "echo-python": f"exec {shlex.quote(sys.executable)} -c 'import json, sys; print(json.dumps(sys.argv[1:]))' \"$@\"",
}


@pytest.mark.parametrize(
    ("script", "options", "added"),
    [
        ("slurm.sh", [], []),
        ("slurm.sh", ["--nodes=2", "--gpus-per-node=4"], ["--distributed"]),
        ("tpu.sh", ["--name=t", "--zone=z"], []),
        ("tpu.sh", ["--name=t", "--zone=z", "--pod"], ["--distributed"]),
        (
            "local.sh",
            ["--processes=1", "--port=5"],
            ["--coordinator=127.0.0.1:5", "--num_processes=1", "--process_id=0"],
        ),
    ],
)
def test_flags_arrive_intact(tmp_path, script, options, added):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    path, start = f"{tmp_path}:{os.environ['PATH']}", [LAUNCH / script, *options, "--python=echo-python"]
    expected = ["-m", "wetas_jax.train", *added, *FLAGS]
    assert json.loads(execute([*start, "--", *FLAGS], PATH=path).stdout) == expected
    printed = execute([*start, "--dry-run", "--", *FLAGS]).stdout
    assert json.loads(execute(["sh", "-c", printed], PATH=path).stdout) == expected


def test_failures_reach_the_caller():
    assert execute([LAUNCH / "local.sh", "--python=false"]).returncode == 1
    assert "after --" in execute([LAUNCH / "slurm.sh", "--dataset=emg"]).stderr

"""The launchers, against stand-ins that run what they are given."""

import json
import os
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from simulated import execute

LAUNCH = Path(__file__).parents[1] / "launch"
FLAGS = ['--data=my logs/it\'s $(id) `id` "q" *;\n.csv', "--window=1h", ""]
STAND_INS = {
    "sbatch": 'for word; do case $word in --cpus-per-task=*) export SLURM_CPUS_PER_TASK="${word#*=}";; '
    '--wrap=*) exec sh -c "${word#*=}";; esac; done',
    "gcloud": 'for word; do case $word in --command=*) exec sh -c "${word#*=}";; esac; done',
    "exiting-python": 'printf "no newline"; exit "${4:-$3}"',
    "srun": 'shift; echo "$SRUN_CPUS_PER_TASK" >&2; exec "$@"',
    "echo-python": f"exec {shlex.quote(sys.executable)} -c 'import json, sys; print(json.dumps(sys.argv[1:]))' \"$@\"",
    "slow-python": "trap 'echo saved; exit 143' TERM; echo training; for _ in $(seq 600); do sleep 0.1; done",
    # Its pip survives the signal, as one that has just finished does.
    "stubborn-python": "[ \"$2\" = pip ] || exec echo training; trap 'exit 0' TERM; sleep 20 & echo installing; wait",
    "joining-python": f'exec {shlex.quote(sys.executable)} "$HOME/join.py" "$3"',
    # A stock TPU VM's: too old, but its pip can install uv.
    "python3": '[ "$2" = pip ] && mkdir -p "$6/bin" && cp "$HOME/uv" "$6/bin"',
    "uv": 'echo "uv $*"; if [ "$1" = venv ]; then mkdir -p "$4/bin" && cp "$HOME/echo-python" "$4/bin/python"; fi',
}
TPU = [LAUNCH / "tpu.sh", "--name=t", "--zone=z"]
JOIN = """
import sys, time
from wetas_jax.training import hosts, settings

with hosts.joined(settings.Cluster(coordinator=sys.argv[1], num_processes=1, process_id=0)):
    print("reading", flush=True)
    time.sleep(20)
"""


@pytest.fixture(autouse=True)
def stand_ins(tmp_path, monkeypatch):
    (home := tmp_path / "my home").mkdir()
    for name, body in STAND_INS.items():
        (home / name).write_text(f"#!/bin/sh\n{body}\n")
        (home / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{home}:{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(home))
    return home


def arguments(printed):
    (line,) = (line for line in printed.splitlines() if line.startswith("["))
    return json.loads(line)


@pytest.mark.parametrize(
    ("script", "options", "added"),
    [
        ("slurm.sh", [], []),
        ("slurm.sh", ["--nodes=2", "--gpus-per-node=4"], ["--distributed"]),
        ("tpu.sh", ["--name=t", "--zone=z", "--follow"], []),
        ("tpu.sh", ["--name=t", "--zone=z", "--follow", "--pod"], ["--distributed"]),
        (
            "local.sh",
            ["--processes=1", "--port=5"],
            ["--coordinator=127.0.0.1:5", "--num_processes=1", "--process_id=0"],
        ),
    ],
)
def test_flags_arrive_intact(script, options, added):
    start, expected = [LAUNCH / script, *options, "--python=echo-python"], ["-m", "wetas_jax.train", *added, *FLAGS]
    assert arguments(execute([*start, "--", *FLAGS]).stdout) == expected
    printed = execute([*start, "--dry-run", "--", *FLAGS]).stdout
    assert arguments(execute(["sh", "-c", printed]).stdout) == expected


@pytest.mark.parametrize("start", [[LAUNCH / "slurm.sh"], [*TPU, "--follow"]])
def test_a_launcher_also_predicts(start):
    printed = execute([*start, "--python=echo-python", "--command=predict", "--", "--input=logs"]).stdout
    assert arguments(printed) == ["-m", "wetas_jax.predict", "--input=logs"]
    assert "train or predict" in execute([*start, "--command=watch"]).stderr


@pytest.mark.parametrize(
    ("option", "cpus"),
    [
        ("--nodes=1", "4"),
        ("--cpus-per-task=6", "6"),
        ("--sbatch=--cpus-per-task=9", "9"),
        ("--sbatch=--cpus-per-gpu=2", ""),
    ],
)
def test_each_slurm_task_gets_cpus(option, cpus):
    assert execute([LAUNCH / "slurm.sh", option, "--python=true"]).stderr.strip() == cpus


def test_a_stock_tpu_vm_gets_python_3_11():
    assert "older than 3.11" in execute([*TPU, "--follow", "--"]).stdout
    printed = execute([*TPU, "--install=wetas-jax[tpu] @ git+URL", "--follow"]).stdout
    assert "uv venv --python 3.11" in printed and "wetas-jax wetas-jax[tpu] @ git+URL" in printed
    later = execute([*TPU, "--follow", "--", "--seed=1"]).stdout
    assert arguments(later)[2:] == ["--seed=1"] and "uv " not in later and "status 0" in later


def test_a_tpu_run_outlives_its_connection_starts_once_and_stops(stand_ins):
    nothing = execute([*TPU, "--follow"])
    assert nothing.returncode == 1 and "no run was started" in nothing.stdout
    start = [*TPU, "--python=slow-python"]
    with subprocess.Popen([*start, "--follow", "--"], stdout=subprocess.PIPE, text=True, start_new_session=True) as ssh:
        assert "training\n" in ssh.stdout
        os.killpg(ssh.pid, signal.SIGHUP)
    again = execute(start)
    assert again.returncode == 0 and "nothing was started" in again.stdout
    assert (stand_ins / ".wetas" / "log").read_text() == "training\n"
    assert "status 143" in execute([*TPU, "--stop"]).stdout and "no run is going" in execute([*TPU, "--stop"]).stdout
    stopped = execute([*TPU, "--follow"])
    assert stopped.returncode == 143 and "saved" in stopped.stdout


@pytest.mark.parametrize(("status", "returned"), [(0, 0), (3, 3), (255, 1)])
def test_follow_returns_the_status_of_the_run_and_does_so_again_later(status, returned):
    first = execute([*TPU, "--python=exiting-python", "--follow", "--", status])
    assert first.returncode == execute([*TPU, "--follow"]).returncode == returned
    assert f"status {status}." in first.stdout and "To wait again" in first.stderr


def test_a_start_prints_the_command_that_waits_for_it():
    target = [*TPU, "--project=my project", "--pod"]
    started = execute([*target, "--python=exiting-python", "--", 4])
    line = started.stderr.splitlines()[-1]
    assert started.returncode == 0 and shlex.split(line) == [*map(str, target), "--follow"]
    assert execute(["sh", "-c", line]).returncode == 4
    assert not execute([*target, "--dry-run", "--"]).stderr


def test_a_killed_run_fails_although_the_run_before_it_succeeded(stand_ins):
    assert execute([*TPU, "--python=true", "--follow", "--"]).returncode == 0
    with subprocess.Popen([*TPU, "--python=slow-python", "--follow", "--"], stdout=subprocess.PIPE, text=True) as ssh:
        assert "training\n" in ssh.stdout and ssh.poll() is None
        os.killpg(int((stand_ins / ".wetas" / "pid").read_text()), signal.SIGKILL)
        assert "left no status" in ssh.stdout.read()
    assert ssh.returncode == execute([*TPU, "--follow"]).returncode == 1


def test_a_start_that_cannot_connect_does_not_follow_the_run_before_it(stand_ins):
    assert execute([*TPU, "--python=true", "--follow", "--"]).returncode == 0
    (stand_ins / "gcloud").write_text(
        f'#!/bin/sh\ncase "$*" in *" start true "*) exit 255;; esac\n{STAND_INS["gcloud"]}'
    )
    failed = execute([*TPU, "--python=true", "--follow", "--"])
    assert (failed.returncode, failed.stdout, failed.stderr) == (255, "", "")


def stopped_after(line, *options):
    """Starts a run, stops it once it has logged the line, and returns the rest of its log."""
    with subprocess.Popen([*TPU, "--follow", *options], stdout=subprocess.PIPE, text=True) as ssh:
        assert f"{line}\n" in ssh.stdout
        execute([*TPU, "--stop"])
        return ssh.stdout.read()


@pytest.mark.cpu_only
def test_a_run_that_has_joined_its_cluster_stops_while_it_reads_data(stand_ins):
    (stand_ins / "join.py").write_text(JOIN)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    assert "status 143" in stopped_after("reading", "--python=joining-python", "--", coordinator)


def test_a_run_that_is_stopped_while_it_installs_does_not_train():
    log = stopped_after("installing", "--python=stubborn-python", "--install=x")
    assert "status 143" in log and "training" not in log


def test_failures_reach_the_caller():
    assert execute([LAUNCH / "local.sh", "--python=false"]).returncode == 1
    assert "after --" in execute([LAUNCH / "slurm.sh", "--dataset=emg"]).stderr

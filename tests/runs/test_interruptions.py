"""Real processes, killed and resumed."""

import functools
import json
import os
import shutil
import signal
import socket
import subprocess
import time

import numpy as np
import pytest
import simulated

from wetas_jax.data.source import Source
from wetas_jax.runs.run import run
from wetas_jax.study.benchmarks.kills import kill_repeatedly, same_outcome
from wetas_jax.training.checkpoints import Shelf

# The number of epochs is compiled into the update, so the fast preset shares that program with the other tests.
EPOCHS = {"paper": 6, "fast": simulated.TINY["fast"]["epochs"]}


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    simulated.frame().to_csv(path := tmp_path_factory.mktemp("data") / "log.csv", index=False)
    return path


@pytest.fixture(scope="module")
def calm(log, tmp_path_factory):
    """Gives the folder and the metrics of a preset's run that nothing interrupted. Each is trained once."""
    return functools.cache(lambda preset: (folder := tmp_path_factory.mktemp("calm"), run_here(preset, log, folder)))


def run_here(preset, log, folder):
    source = Source(data=str(log), label_column="alarm", window=str(simulated.WINDOW))
    return run(source, simulated.tiny_config(preset, epochs=EPOCHS[preset]), folder)


def start(command):
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def await_a_save(folder, *processes):
    latest, deadline = Shelf(folder / "checkpoints" / "latest"), time.monotonic() + 300
    before = latest.numbers()
    while latest.numbers() == before:
        for process in processes:
            assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(("preset", "polite"), [("paper", signal.SIGTERM), ("fast", signal.SIGINT)])
@pytest.mark.cpu_only
def test_signals_and_kills_change_nothing(preset, polite, log, calm, tmp_path):
    expected, _ = calm(preset)
    command, folder = simulated.train_command(preset, log, f"--epochs={EPOCHS[preset]}"), tmp_path / "troubled"
    with start([*command, f"--workdir={folder}", "--checkpoint_seconds=0"]) as process:
        await_a_save(folder, process)
        process.send_signal(polite)
        errors = process.communicate()[1]
    assert process.returncode == 128 + polite and "The same command resumes" in errors and "Traceback" not in errors
    assert kill_repeatedly(command, folder, 1)["kills"] == 1
    run_here(preset, log, folder)
    assert same_outcome(expected, folder)


@pytest.mark.cpu_only
def test_two_processes_match_one_and_survive_a_death_and_swapped_ids(log, calm, tmp_path):
    """The hosts share no disk."""
    (alone, expected), folder = calm("paper"), tmp_path / "two"

    def pair(folders, *flags):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            cluster = [
                f"--coordinator=127.0.0.1:{probe.getsockname()[1]}",
                "--num_processes=2",
                "--peer_timeout=10",
            ]
        command = simulated.train_command("paper", log, "--epochs=6", *cluster, *flags)
        return [start([*command, f"--process_id={index}", f"--workdir={one}"]) for index, one in enumerate(folders)]

    # Begun by one process with one device, and continued by two.
    with pytest.raises(SystemExit):
        source = Source(data=str(log), label_column="alarm", window=str(simulated.WINDOW))
        run(
            source,
            simulated.tiny_config("paper", epochs=6),
            folder,
            watch=lambda _: os.kill(os.getpid(), signal.SIGTERM),
        )
    stale = shutil.copytree(folder, tmp_path / "stale")
    leader, follower = processes = pair([folder, tmp_path / "empty"], "--checkpoint_seconds=0")
    try:
        await_a_save(folder, leader, follower)
        follower.kill()
        assert "Another process" in leader.communicate(timeout=120)[1] and leader.returncode
        processes += (finishing := pair([stale, folder]))
        outputs = [process.communicate(timeout=300) for process in finishing]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in finishing] == [0, 0], outputs
    assert all("resuming" in errors and f":{folder} (process 1)" in errors for _, errors in outputs)
    assert [errors.count("In the test split") for _, errors in outputs] == [0, 1]
    assert outputs[0][0] == "" and not (stale / "metrics.json").exists() and not (tmp_path / "empty").exists()
    assert json.loads(outputs[1][0])["test"] == pytest.approx(expected["test"], abs=1e-3)
    one, two = (Shelf(path / "checkpoints" / "best").newest().arrays for path in (alone, folder))
    for name, array in one.items():
        np.testing.assert_allclose(two[name], array, atol=2e-3)

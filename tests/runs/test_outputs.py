"""No output destroys anything, no secret is printed, and no model answers in place of another."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import simulated
from mock_prometheus import Prometheus, wetas

from wetas_jax.base.output import write_text
from wetas_jax.runs import workdir

pytestmark = pytest.mark.usefixtures("unoptimised")
FLAGS = ("--data=log.csv", "--labels=list.csv", "--label_kind=exact", "--window=100", "--epochs=1", "--hidden_size=4")
ENDS = "start,end\n" + "".join(f"{100 * window + 20},{100 * window + 60}\n" for window in (1, 4, 8, 11, 14, 18))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    simulated.frame(20).drop(columns="alarm").to_csv(folder / "log.csv", index=False)
    (folder / "list.csv").write_text(ENDS)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert wetas("train", *FLAGS) == 0
    return folder


@pytest.fixture
def run(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(trained, tmp_path / "copy"))
    shutil.copy("log.csv", "new.csv")
    return next(Path("runs").iterdir()).resolve()


def content(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_finished_run_does_not_change(run, capsys):
    before = content(run)
    assert wetas("train", *FLAGS) == 0 and capsys.readouterr().out == (run / "metrics.json").read_text()
    Path("list.csv").write_text(ENDS.replace("60\n", "70\n"))  # The windows keep their labels.
    assert wetas("train", *FLAGS, f"--workdir={run}") == 1 and "different data or labels" in capsys.readouterr().err
    assert wetas("train", *FLAGS) == 0 and len(list(Path("runs").iterdir())) == 2 and content(run) == before


@pytest.mark.parametrize("target", ["list.csv", "log.csv", "new.csv", "link", "hard", "report.html", "record.json"])
def test_no_output_overwrites_an_input_or_a_file_of_a_run(run, target, capsys, monkeypatch):
    os.symlink("list.csv", "link")
    os.link("new.csv", "hard")
    path, before = next(Path.cwd().rglob(target)), content(folder := Path.cwd())
    monkeypatch.chdir(run)
    assert wetas("predict", f"--workdir={run}", f"--input={folder}/new.csv", f"--scores={path}") == 1
    assert "would overwrite" in capsys.readouterr().err and content(folder) == before


def test_outputs_respect_links_pipes_and_permissions(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    (private := tmp_path / "private").touch(0o600)
    (shared := tmp_path / "shared").touch()
    (link := tmp_path / "link").symlink_to(private)
    os.link(shared, tmp_path / "hard")
    for path in (pipe, link, tmp_path / "hard"):
        write_text(path, "new")
    assert os.read(reader, 9) == b"new" and pipe.is_fifo() and link.is_symlink()
    assert private.read_text() == shared.read_text() == "new" and private.stat().st_mode & 0o777 == 0o600
    os.close(reader)
    private.chmod(0o400)
    with pytest.raises(ValueError, match="read-only"):
        write_text(private, "newer")


def test_predict_takes_neither_an_unfinished_nor_an_earlier_model(run, capsys):
    flags, best = ("predict", f"--workdir={run}", "--input=new.csv"), run / "checkpoints" / "best"
    shutil.copytree(best / "1", best / "2")
    (best / "2" / "record.json").write_text("{")
    assert wetas(*flags) == 1 and "damaged" in capsys.readouterr().err
    shutil.rmtree(best / "2")
    (run / "metrics.json").unlink()
    workdir.write_config(run, {name: one for name, one in workdir.read_config(run).items() if name != "decision"})
    assert wetas(*flags) == 1 and "not finished" in capsys.readouterr().err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a device that is always full")
def test_a_full_stdout_and_the_file_on_stdin(run):
    command = [sys.executable, "-m", "wetas_jax.predict", f"--workdir={run}", "--input=-"]
    for flags, message in ([], "stdout: No space left"), (["--output=new.csv"], "would overwrite"):
        with open("new.csv") as given, open("/dev/full", "w") as full:
            done = subprocess.run([*command, *flags], stdin=given, stdout=full, stderr=subprocess.PIPE, text=True)
        assert done.returncode == 1 and message in done.stderr and "Traceback" not in done.stderr


def test_no_secret_of_a_url_is_printed(capsys):
    with Prometheus({}, 100) as server:
        server.fault = lambda asked: (400, {"status": "error", "error": f"no {asked} key=top+secret%2F dXNlcjpwYXNz"})
        url = f"{server.url.replace('//', '//user:pass@')}/?key=top%20secret/"
        for arguments in ([f"--prometheus={url}", "--query=up"], [f"--data={url}"], ["--query=up", url]):
            assert wetas("inspect", *arguments) == 1
            said = capsys.readouterr().err
            assert "***" in said and not any(secret in said for secret in ("secret", ":pass", "dXNlcjpwYXNz"))

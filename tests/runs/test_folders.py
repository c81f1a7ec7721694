"""Nothing in a run's folder is lost or overwritten."""

import errno
import json
import shlex
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import simulated
from mock_prometheus import wetas

from wetas_jax import Segmenter, __version__
from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.runs import resumable, workdir
from wetas_jax.runs.opening import open_model
from wetas_jax.training import checkpoints
from wetas_jax.training.checkpoints import Record, Shelf

pytestmark = pytest.mark.usefixtures("unoptimised")
SETTINGS = {"seed": 0, "data": "a.csv", "data_fingerprint": "1"}


@pytest.fixture
def shelf(tmp_path):
    shelf = Shelf(tmp_path / "latest")
    for number in range(3):
        shelf.add(Record({"number": number}, {"a/b": np.full(500, number, np.float32)}))
    return shelf


@pytest.mark.parametrize("damage", ["header", "arrays", "edited"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(shelf, damage, caplog):
    assert shelf.numbers() == [3, 2] and shelf.newest().arrays["a/b"][0] == 2
    header = shelf.folder / "3" / "record.json"
    if damage == "edited":
        header.write_text(header.read_text().replace('"number": 2', '"number": 7'))
    for path in {"header": [header], "arrays": (shelf.folder / "3" / "arrays").rglob("*"), "edited": []}[damage]:
        if path.is_file():
            path.write_bytes(path.read_bytes()[:20])
    assert shelf.newest().header == {"number": 1} and "damaged" in caplog.text
    assert shelf.numbers() == [2] and len(list(shelf.folder.glob("damaged-3-*"))) == 1
    (shelf.folder / "2" / "record.json").unlink()
    with pytest.raises(InputError, match="Every checkpoint"):
        shelf.newest()


def test_the_leader_reads_its_checkpoint_once_unless_a_later_one_is_there(tmp_path, monkeypatch):
    shelf = Shelf(tmp_path / run_files.LATEST)
    for number in range(2):
        shelf.add(Record({"number": number}, {"a": np.ones(1)}))
    monkeypatch.setattr(checkpoints, "_read", read := mock.Mock(wraps=checkpoints._read))
    whole, saved = resumable._examined(tmp_path)
    assert resumable.latest(tmp_path, saved).header == {"number": 1} and read.call_count == 1
    shelf.add(Record({"number": 2}, {"a": np.ones(1)}))  # Another job saved between the election and the lock.
    assert resumable.latest(tmp_path, saved).header == {"number": 2}

    (shelf.folder / "3" / "record.json").write_text("{")
    rank, saved = resumable._examined(tmp_path)
    assert rank == whole and shelf.numbers() == [3, 2]
    assert resumable.latest(tmp_path, saved).header == {"number": 1} and shelf.numbers() == [2]
    (shelf.folder / "2" / "record.json").write_text("{")
    assert resumable._examined(tmp_path / "absent")[0] < resumable._examined(tmp_path)[0] < whole


@pytest.mark.parametrize(("method", "cause"), [("wetas", "not finished"), ("unmasking", "video detector 'unmasking'")])
def test_a_folder_without_a_model_says_why(tmp_path, method, cause):
    workdir.write_config(tmp_path, {"method": method})
    with pytest.raises(InputError, match=cause):
        open_model(tmp_path)


def test_a_full_disk_keeps_the_last_state(shelf, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(checkpoints.os, "fsync", full)
    with pytest.raises(InputError, match="disk is full"):
        shelf.add(Record({"number": 9}, {"a": np.ones(1)}))
    assert shelf.newest().header == {"number": 2} and len(list(shelf.folder.iterdir())) == 2


def test_only_the_same_run_may_use_a_folder(tmp_path):
    with (
        workdir.claim(tmp_path, SETTINGS),
        pytest.raises(InputError, match="Another process"),
        workdir.claim(tmp_path, SETTINGS),
    ):
        pass
    before = (tmp_path / "config.json").read_bytes()
    for change, message in [
        ({"seed": 1}, "seed was 0, now 1"),
        ({"data_fingerprint": "2"}, "different data"),
    ]:
        with pytest.raises(InputError, match=message), workdir.claim(tmp_path, SETTINGS | change):
            pass
    with workdir.claim(tmp_path, SETTINGS | {"data": "moved.csv"}):
        assert (tmp_path / "config.json").read_bytes() == before
    (tmp_path / "config.json").rename(tmp_path / "segments.csv")
    with pytest.raises(InputError, match=r"holds segments\.csv"), workdir.claim(tmp_path, SETTINGS):
        pass


def test_a_newer_format_is_refused(tmp_path, shelf):
    newer = json.dumps({"format_version": checkpoints.FORMAT_VERSION + 1})
    (tmp_path / "config.json").write_text(newer)
    (shelf.folder / "3" / "record.json").write_text(newer)
    for open_it in (lambda: Segmenter.load(tmp_path), shelf.newest):
        with pytest.raises(InputError, match="Upgrade"):
            open_it()


def test_a_run_that_an_earlier_release_finished_keeps_its_model(tmp_path, monkeypatch, capsys):
    def content():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(Path(__file__).parents[1] / "saved_runs" / "v4" / "fast", Path("my run"))
    assert workdir.read_config(folder)["version"] == "0.1.0" and "validation windows" in open_model(folder).doubt
    simulated.frame(20).to_csv("simulated.csv", index=False)
    before, data = content(), ["--data=simulated.csv", "--label_column=alarm", "--window=100"]
    assert wetas("train", *data, "--hidden_size=4", f"--workdir={folder}") == 0
    printed, said = capsys.readouterr()
    assert printed == (folder / "metrics.json").read_text() and "left as it is" in said and content() == before


def test_a_finished_run_ends_with_its_summary_again(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    folder, table = Path("my run"), simulated.frame(20)
    table.assign(alarm=np.arange(2000) // 100 % 5 == 0).to_csv("simulated.csv", index=False)  # These windows are calm.
    data = ["--data=simulated.csv", "--label_column=alarm", "--window=100"]
    assert wetas("train", *data, "--hidden_size=4", f"--workdir={folder}", "--verbose") == 0
    printed, said = capsys.readouterr()
    stored = workdir.read_config(folder)
    assert json.loads(printed)["reliable"] is False and stored["version"] == __version__ and "verbose" not in stored
    assert (said + caplog.text).count("Do not rely on this model") == 1 and "instance" not in said
    assert "The data is simulated" in said and "my run/report.html" in said
    *program, one, two, three = shlex.split(said.splitlines()[-1])
    assert program[-1].endswith("inspect") and [one, two, three] == data

    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert wetas("train", *data, "--hidden_size=4", f"--workdir={folder}") == 0
    on_terminal, logged = capsys.readouterr()
    assert "my run/report.html" in on_terminal and said.endswith(on_terminal) and "report.html" not in logged

"""Nothing in a run's folder is lost or overwritten."""

import dataclasses
import errno
import itertools
import json
import shlex
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import simulated
from mock_prometheus import wetas
from videos import block_frames, write_video

from wetas_jax import Segmenter, __version__
from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.data.series import runs
from wetas_jax.data.source import Source
from wetas_jax.methods import stored_config
from wetas_jax.runs import leader, run, workdir
from wetas_jax.runs.opening import open_model
from wetas_jax.training import checkpoints
from wetas_jax.training.checkpoints import Record, Shelf

pytestmark = pytest.mark.usefixtures("unoptimised")
SETTINGS = {"seed": 0, "data": "a.csv", "data_fingerprint": "1"}
SAVED_RUNS = sorted(one.parent for one in (Path(__file__).parents[1] / "saved_runs").glob("v*/*/segments.csv"))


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
    assert shelf.newest(set_aside=True).header == {"number": 1} and "damaged" in caplog.text
    assert shelf.numbers() == [2] and len(list(shelf.folder.glob("damaged-3-*"))) == 1
    (shelf.folder / "2" / "record.json").unlink()
    with pytest.raises(InputError, match="Every checkpoint"):
        shelf.newest(set_aside=True)


def test_the_leader_reads_its_checkpoint_once_unless_a_later_one_is_there(tmp_path, monkeypatch):
    shelf = Shelf(tmp_path / run_files.LATEST)
    for number in range(2):
        shelf.add(Record({"number": number}, {"a": np.ones(1)}))
    monkeypatch.setattr(checkpoints, "_read", read := mock.Mock(wraps=checkpoints._read))
    whole, saved = leader._examined(tmp_path)
    assert leader.latest(tmp_path, saved).header == {"number": 1} and read.call_count == 1
    shelf.add(Record({"number": 2}, {"a": np.ones(1)}))  # Another job saved between the election and the lock.
    assert leader.latest(tmp_path, saved).header == {"number": 2}

    (shelf.folder / "3" / "record.json").write_text("{")
    rank, saved = leader._examined(tmp_path)
    assert rank == whole and shelf.numbers() == [3, 2]
    assert leader.latest(tmp_path, saved).header == {"number": 1} and shelf.numbers() == [2]
    (shelf.folder / "2" / "record.json").write_text("{")
    assert leader._examined(tmp_path / "absent")[0] < leader._examined(tmp_path)[0] < whole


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


def test_each_format_version_has_saved_runs():
    assert {run.parent.name for run in SAVED_RUNS} == {f"v{n}" for n in range(1, checkpoints.FORMAT_VERSION + 1)}


@pytest.fixture(scope="module", params=SAVED_RUNS, ids=lambda run: f"{run.parent.name}-{run.name}")
def saved(request):
    """Its scope keeps one run's tests together, so that they share its compiled programs."""
    return request.param


def test_saved_runs_open_and_segment_as_they_did(saved):
    """These folders are never regenerated. Their segments.csv is of the last six windows."""
    found, stored = Segmenter.load(saved).segments(simulated.frame(20)[1400:]), pd.read_csv(saved / "segments.csv")
    assert len(stored) and (found[["start", "end"]] + 1400).equals(stored[["start", "end"]])
    np.testing.assert_allclose(found.score, stored.score, atol=2e-4)
    assert Shelf(saved / "checkpoints" / "latest").newest().header["state"]["history"]


def test_more_sensitivity_marks_more_and_changes_no_score(saved):
    model, series = open_model(saved), simulated.series("pulses", 20)
    scores = model.scores(inputs := model.inputs([series]))
    trained = model.decide(scores, inputs.instances)
    assert (model.at_sensitivity(0.5).decide(scores, inputs.instances).marked[0] == trained.marked[0]).all()
    if saved.name == "lstm_ndt":
        with pytest.raises(InputError, match="lstm_ndt has no level"):
            model.at_sensitivity(0.6)
        return
    marks = []
    for sensitivity in (0, 0.1, 0.4999999, 0.5, 0.5000001, 0.9, 1):
        chosen = model.at_sensitivity(sensitivity)
        _, (logits,), (marked,), _ = chosen.decide(scores, inputs.instances)
        line, meaning = chosen.learner.cutoff(chosen.marking)
        assert (logits == trained.logits[0]).all()
        if meaning.startswith("A point is marked where"):
            assert (marked == (logits >= line)).all()
        elif "highest score must reach" in meaning:
            assert all(logits[start:stop].max() >= line for start, stop in runs(marked))
        marks.append(marked)
    assert not any((fewer & ~more).any() for fewer, more in itertools.pairwise(marks))
    assert (marks[2] == marks[4]).all() and marks[0].sum() < marks[3].sum() < marks[-1].sum()


def test_saved_runs_resume(saved, tmp_path, monkeypatch):
    """As if each had been killed after its last epoch."""
    folder = shutil.copytree(saved, tmp_path / "run", ignore=shutil.ignore_patterns("best", "metrics.json"))
    simulated.frame(20).to_csv(tmp_path / "simulated.csv", index=False)
    stored = workdir.read_config(folder)
    source = Source(data=str(tmp_path / "simulated.csv"), label_column="alarm", window="100")
    monkeypatch.setattr(run.presenting, "present", lambda folder, outcome: None)
    metrics = run.run(source, stored_config(stored | stored["requested"]), folder, watch=pytest.fail)
    expected = json.loads((saved / "metrics.json").read_text())["test"]
    assert {name: metrics["test"][name] for name in expected} == pytest.approx(expected, abs=1e-3)
    streams = (saved.parent.name, saved.name) == ("v4", "fast")
    assert metrics["test"]["incidents"] == 2 and metrics["alert_wait_rows"] == (25 if streams else 100)
    splits = metrics["trade_off"] and metrics["trade_off"]["splits"]
    assert splits == (None if saved.name == "lstm_ndt" else ["train"] * streams + ["valid"])


def test_a_finished_run_of_an_earlier_version_ends_with_its_summary_again(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(SAVED_RUNS[0].parents[1] / "v4" / "fast", Path("my run"))
    assert workdir.read_config(folder)["version"] == "0.1.0" and "validation windows" in open_model(folder).doubt
    simulated.frame(20).to_csv("simulated.csv", index=False)
    data = ["--data=simulated.csv", "--label_column=alarm", "--window=100"]
    assert wetas("train", *data, "--hidden_size=4", f"--workdir={folder}", "--verbose") == 0
    printed, said = capsys.readouterr()
    stored = workdir.read_config(folder)
    assert json.loads(printed)["reliable"] is False and stored["version"] == __version__ and "verbose" not in stored
    assert (said + caplog.text).count("Do not rely on this model") == 1 and "instance" not in said
    assert "The data is simulated" in said and "my run/report.html" in said
    *program, one, two, three = shlex.split(said.splitlines()[-1])
    assert program[-1].endswith("inspect") and [one, two, three] == data


def test_a_run_in_format_1_keeps_its_name_and_its_settings(tmp_path):
    shutil.copy(SAVED_RUNS[0].parent / "paper" / "config.json", tmp_path)
    old = {k: v for k, v in workdir.read_config(tmp_path).items() if k not in ("requested", "decision")}
    now = {k: v for k, v in old.items() if k not in ("inputs", "stride", "smoothing", "trim")}
    now |= dataclasses.asdict(stored_config(old))
    assert "backbone" in now.keys() - old.keys() and workdir.identity(now) == workdir.identity(old)
    with workdir.claim(tmp_path, now):
        pass
    with pytest.raises(InputError, match="backbone was 'dicnn'"), workdir.claim(tmp_path, now | {"backbone": "lstm"}):
        pass


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ({"format_version": 3, "dataset": "clips", "video_features": None}, "motion"),
        ({"format_version": 3, "dataset": "clips", "resnet_weights": "w.pth"}, None),
        ({"format_version": 3, "dataset": "subway"}, None),
        ({"format_version": 4, "dataset": "clips", "video_features": None}, None),
        ({"format_version": 4, "dataset": "clips", "video_features": "motion"}, "motion"),
    ],
)
def test_a_run_on_video_goes_on_with_the_features_that_it_began_with(tmp_path, stored, expected):
    assert workdir.stored_reading(tmp_path) == {}
    workdir.write_json(tmp_path / "config.json", stored)
    assert workdir.stored_reading(tmp_path).get("video_features") == expected


def test_an_earlier_run_reads_video_as_it_did_and_still_leaves_out_video_beside_tables(tmp_path, monkeypatch):
    def stop(dataset, config):
        raise LookupError(dataset.columns)

    monkeypatch.setattr(run, "make_job", stop)
    workdir.write_json(tmp_path / "config.json", {"format_version": 3, "dataset": "data"})
    write_video(tmp_path / "data" / "a.mkv", block_frames([1] * 60))
    (tmp_path / "events.csv").write_text("frame\n5\n35\n55")
    source = Source(data=str(tmp_path / "data"), labels=str(tmp_path / "events.csv"), window="10")
    with pytest.raises(LookupError, match="peak change"):
        run.run(source, simulated.tiny_config("fast"), tmp_path)
    simulated.frame(20).to_csv(tmp_path / "data" / "log.csv", index=False)
    source = dataclasses.replace(source, labels=None, label_column="alarm", window="100")
    with pytest.raises(LookupError, match="temp"):
        run.run(source, simulated.tiny_config("fast"), tmp_path)

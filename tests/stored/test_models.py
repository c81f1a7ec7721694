"""What each release stored still opens, and gives that release's segments.

The folders of saved_runs were written by each release's own code, on simulated data, and are never regenerated. Those
with a predictions.csv were trained on `machines()` or `write_clips()`, and that file holds the release's segments for
`new_series()` or the first clip. The others were trained on `simulated.frame(20)`.
"""

import itertools
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated
from mock_prometheus import wetas

from wetas_jax import Segmenter
from wetas_jax.base.errors import InputError
from wetas_jax.base.run_files import FORMAT_VERSION
from wetas_jax.base.settings import from_settings
from wetas_jax.data.series import runs
from wetas_jax.data.source import Source
from wetas_jax.methods import find, make_config
from wetas_jax.runs import run, workdir
from wetas_jax.runs.opening import open_model
from wetas_jax.stored.fast import bridged
from wetas_jax.stored.migration import migrate
from wetas_jax.training.checkpoints import Shelf

pytestmark = pytest.mark.usefixtures("unoptimised")
SAVED = Path(__file__).parents[1] / "saved_runs"
ONE_SERIES = sorted(one.parent for one in SAVED.glob("v*/*/segments.csv"))


def label(folder):
    return f"{folder.parent.name}-{folder.name}"


def folders(pattern):
    return pytest.mark.parametrize("saved", sorted(SAVED.glob(pattern)), ids=label)


@pytest.fixture(scope="module", params=ONE_SERIES, ids=label)
def plain(request):
    """A run on one series. The scope keeps its tests together, so that they share its compiled programs."""
    return request.param


def machines():
    """Four series, each with baselines and scales of its own."""
    return {f"log{seed}": simulated.frame(30, seed, "baselines") for seed in range(4)}


def new_series():
    """The end of a known series, a series that training never saw, and one that is too short for a norm of its own."""
    unknown = simulated.frame(12, 9, "baselines")
    return {"log1": machines()["log1"][1800:], "unknown": unknown, "short": unknown[50:200]}


def write_clips(folder, count):
    """Writes clips of 40 frames in which a block speeds up once, and returns the list of those events."""
    from videos import block_frames, write_video

    events = []
    for number in range(count):
        speeds, start = np.ones(40), 11 + 10 * (number % 3)
        speeds[start : start + 7] = 9
        write_video(folder / f"clip{number}.mkv", block_frames(speeds))
        events.append({"series": f"clip{number}", "start_row": start, "end_row": start + 7})
    return pd.DataFrame(events)


def assert_same_segments(found, saved):
    stored = pd.read_csv(saved / "predictions.csv")
    exact = ["series", "start", "end", "channels"]
    assert len(stored) and found[exact].to_numpy().tolist() == stored[exact].to_numpy().tolist()
    for name in {"score", "confidence"} & {*stored}:
        np.testing.assert_allclose(found[name], stored[name], atol=2e-3)


def new_segments(model):
    return pd.concat([model.segments(table, name=name) for name, table in new_series().items()])


def test_each_format_has_saved_runs():
    assert {one.name for one in SAVED.glob("v*")} == {f"v{number}" for number in range(1, FORMAT_VERSION + 1)}


@folders("v*/several-*")
def test_a_model_of_several_series_segments_known_and_unknown_ones_as_it_did(saved, tmp_path):
    Segmenter.load(saved).save(tmp_path)
    for folder in (saved, tmp_path):
        assert_same_segments(new_segments(Segmenter.load(folder)), saved)


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    """The models share one file, so that its features are computed once."""
    for module in ("av", "cv2", "PIL", "safetensors"):
        pytest.importorskip(module)
    write_clips(folder := tmp_path_factory.mktemp("clips"), 1)
    return folder / "clip0.mkv"


@folders("v*/video-*")
def test_a_model_of_video_segments_a_clip_as_it_did(saved, clip, tmp_path, request):
    flags = [f"--workdir={saved}", f"--input={clip}", f"--output={tmp_path / 'found.csv'}"]
    if saved.name == "video-resnet":
        from safetensors.numpy import save_file

        save_file(request.getfixturevalue("resnet_weights"), weights := tmp_path / "resnet34.safetensors")
        flags.append(f"--resnet_weights={weights}")
    assert wetas("predict", *flags) == 0
    assert_same_segments(pd.read_csv(tmp_path / "found.csv"), saved)


def test_an_interrupted_run_is_found_by_its_name_and_resumes(tmp_path, monkeypatch):
    """It stopped after step 22 of its third epoch. `several-fast` is the same run, trained to the end at once."""
    monkeypatch.chdir(tmp_path)
    (saved,), finished, steps = SAVED.glob("v4/simulated-fast-*"), SAVED / "v4" / "several-fast", []
    shutil.copytree(saved, Path("runs", saved.name))
    Path("simulated").mkdir()
    for name, table in machines().items():
        table.to_csv(f"simulated/{name}.csv", index=False)
    source = Source(data="simulated", label_column="alarm", window="100")
    metrics = run.run(source, make_config(hidden_size=4), watch=lambda one: steps.append((len(one.history), one.step)))
    assert steps[0] == (2, 23) and [one.name for one in Path("runs").iterdir()] == [saved.name]
    assert metrics["test"]["f1"] >= json.loads((finished / "metrics.json").read_text())["test"]["f1"] - 0.01


def test_saved_runs_open_and_segment_as_they_did(plain):
    """Their segments.csv is of the last six windows."""
    found, stored = Segmenter.load(plain).segments(simulated.frame(20)[1400:]), pd.read_csv(plain / "segments.csv")
    assert len(stored) and (found[["start", "end"]] + 1400).equals(stored[["start", "end"]])
    np.testing.assert_allclose(found.score, stored.score, atol=2e-4)
    assert Shelf(plain / "checkpoints" / "latest").newest().header["state"]["history"]


def test_more_sensitivity_marks_more_and_changes_no_score(plain):
    model, series = open_model(plain), simulated.series("pulses", 20)
    scores = model.scores(inputs := model.inputs([series]))
    trained = model.decide(scores, inputs.windows)
    assert (model.at_sensitivity(0.5).decide(scores, inputs.windows).marked[0] == trained.marked[0]).all()
    if plain.name == "lstm_ndt":
        with pytest.raises(InputError, match="lstm_ndt has no level"):
            model.at_sensitivity(0.6)
        return
    marks = []
    for sensitivity in (0, 0.1, 0.4999999, 0.5, 0.5000001, 0.9, 1):
        chosen = model.at_sensitivity(sensitivity)
        _, (logits,), (marked,), _ = chosen.decide(scores, inputs.windows)
        line, meaning = chosen.learner.cutoff(chosen.marking)
        assert (logits == trained.logits[0]).all()
        if meaning.startswith("A point is marked where"):
            assert (marked == (logits >= line)).all()
        elif "highest score must reach" in meaning:
            assert all(logits[start:stop].max() >= line for start, stop in runs(marked))
        marks.append(marked)
    assert not any((fewer & ~more).any() for fewer, more in itertools.pairwise(marks))
    assert (marks[2] == marks[4]).all() and marks[0].sum() < marks[3].sum() < marks[-1].sum()


@pytest.mark.parametrize("name", ["v3/paper", "v4/fast"])
def test_a_run_of_a_design_that_still_trains_resumes(name, tmp_path, monkeypatch):
    """Each is treated as if it had been killed after its last epoch."""
    folder = shutil.copytree(SAVED / name, tmp_path / "run", ignore=shutil.ignore_patterns("best", "metrics.json"))
    simulated.frame(20).to_csv(tmp_path / "simulated.csv", index=False)
    stored, latest = workdir.read_config(folder), Shelf(folder / "checkpoints" / "latest").newest()
    losses = [row["valid_loss"] for row in latest.header["state"]["history"]]
    config = from_settings(find(stored["method"], stored["preset"]).config, stored | stored["requested"])
    source = Source(data=str(tmp_path / "simulated.csv"), label_column="alarm", window="100")
    monkeypatch.setattr(run, "present", lambda folder, outcome: None)
    metrics = run.run(source, config, folder)
    expected, streams = json.loads((SAVED / name / "metrics.json").read_text()), name == "v4/fast"
    assert pd.read_csv(folder / "history.csv").valid_loss[: len(losses)].tolist() == pytest.approx(losses)
    assert metrics["test"]["incidents"] == 2 and metrics["alert_wait_rows"] == (25 if streams else 100)
    if not streams:  # The fast preset now trains for longer, and fits its level in another way.
        assert {name: metrics["test"][name] for name in expected["test"]} == pytest.approx(expected["test"], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "commit"),
    [("v1/fast", "ee348ef"), ("v2/donut", "7d77b23"), ("v3/fast", "6f29c58"), ("v4/several-members", "668eb83")],
)
def test_an_unfinished_run_of_an_earlier_design_is_left_as_it_is(name, commit, tmp_path):
    def content():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    folder = shutil.copytree(SAVED / name, tmp_path / "run", ignore=shutil.ignore_patterns("best", "metrics.json"))
    before, same = content(), json.loads((folder / "config.json").read_text())
    with pytest.raises(InputError, match=f"Finish it with commit {commit}"), workdir.claim(folder, same):
        pass
    with pytest.raises(InputError, match=f"no trained model.*commit {commit}"):
        open_model(folder)
    assert content() == before
    shutil.copy(SAVED / name / "metrics.json", folder)
    with pytest.raises(InputError, match="Its model still opens"), workdir.claim(folder, same):
        pass


def test_a_run_that_lacks_a_later_setting_names_its_release(tmp_path):
    shutil.copy(SAVED / "v1" / "paper" / "config.json", tmp_path)
    with pytest.raises(InputError, match="commit ee348ef"), workdir.claim(tmp_path, {"backbone": "dicnn"}):
        pass


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("v1/paper", "paper"),
        ("v1/fast", "fast-1"),
        ("v2/omni_anomaly", "omni_anomaly-1"),
        ("v2/lstm_vae", "lstm_vae"),
        ("v3/several-omni", "omni_anomaly"),
        ("v4/several-inputs", "fast-1"),
        ("v4/several-members", "fast-2"),
        ("v4/fast", "fast"),
    ],
)
def test_a_model_that_is_saved_again_names_its_design_and_needs_no_migration(name, design, tmp_path):
    (loaded := Segmenter.load(SAVED / name)).save(tmp_path)
    record = Shelf(tmp_path / "checkpoints" / "best").newest()
    assert record.header["model"]["design"] == design and migrate(record, tmp_path).header == record.header
    assert make_config(**loaded.get_params()).design == design.partition("-")[0]


def test_new_runs_and_todays_models_need_no_earlier_design():
    program = f"""
import sys, wetas_jax.train, wetas_jax.runs.run, wetas_jax.segmenter
assert "wetas_jax.stored.migration" not in sys.modules
wetas_jax.Segmenter.load({str(SAVED / "v4" / "fast")!r})
assert "wetas_jax.stored.designs" not in sys.modules
"""
    result = simulated.execute([sys.executable, "-c", program])
    assert result.returncode == 0, result.stderr


def test_bridging_fills_short_dips_only():
    logits = np.array([-5, 4, -5, -5, 3, -5, -5, -5, 4, -5], np.float32)
    assert bridged(logits, 48).tolist() == [-5, 4, 3, 3, 3, -5, -5, -5, 4, -5]

"""What each release stored still opens, and gives that release's segments.

The folders of saved_runs were written by each release's own code, on simulated data, and are never regenerated. Those
with a predictions.csv were trained on `machines()` or `write_clips()`, and that file holds the release's segments for
`new_series()` or the first clip. The others were trained on `simulated.frame(20)`.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated
from mock_prometheus import wetas

from wetas_jax import Segmenter
from wetas_jax.base.formats import FORMAT_VERSION
from wetas_jax.data.source import Source
from wetas_jax.methods import make_config
from wetas_jax.runs import run

pytestmark = pytest.mark.usefixtures("unoptimised")
SAVED = Path(__file__).parents[1] / "saved_runs"


def folders(pattern):
    return pytest.mark.parametrize(
        "saved", sorted(SAVED.glob(pattern)), ids=lambda one: f"{one.parent.name}-{one.name}"
    )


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


def test_an_interrupted_run_is_found_by_its_name_and_ends_as_if_left_alone(tmp_path, monkeypatch):
    """It was stopped after step 22 of its third epoch. `several-fast` is the same run, which its release trained to the end."""
    monkeypatch.chdir(tmp_path)
    (saved,), finished, steps = SAVED.glob("v4/simulated-fast-*"), SAVED / "v4" / "several-fast", []
    shutil.copytree(saved, Path("runs", saved.name))
    Path("simulated").mkdir()
    for name, table in machines().items():
        table.to_csv(f"simulated/{name}.csv", index=False)
    source = Source(data="simulated", label_column="alarm", window="100")
    metrics = run.run(source, make_config(hidden_size=4), watch=lambda one: steps.append((len(one.history), one.step)))
    assert steps[0] == (2, 23) and [one.name for one in Path("runs").iterdir()] == [saved.name]
    assert metrics["test"] == pytest.approx(json.loads((finished / "metrics.json").read_text())["test"], abs=1e-3)
    assert_same_segments(new_segments(Segmenter.load(Path("runs", saved.name))), finished)

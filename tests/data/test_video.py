import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from simulated import tiny_config

from wetas_jax.base.errors import InputError
from wetas_jax.data import video
from wetas_jax.data.files.weights import read_weights
from wetas_jax.data.loading import load
from wetas_jax.data.source import Source
from wetas_jax.runs.features import VideoFeatures
from wetas_jax.runs.run import make_job
from wetas_jax.segmenter import Segmenter

av, Image = pytest.importorskip("av"), pytest.importorskip("PIL.Image")


def test_a_generated_clip_from_frames_to_segments(tmp_path, own_cache, resnet_weights, monkeypatch):
    monkeypatch.setattr(video, "SIZE", 32)
    np.savez(tmp_path / "resnet.npz", **resnet_weights)
    (tmp_path / "frames").mkdir()
    backgrounds = np.random.default_rng(0).integers(0, 30, (3, 32, 32, 3), np.uint8)
    marked = np.isin(np.arange(200) % 20, (3, 4, 5))
    with av.open(tmp_path / "clip.mkv", "w") as container:
        stream = container.add_stream("ffv1", 25, width=32, height=32, pix_fmt="bgr0")
        for index, bright in enumerate(marked):
            frame = backgrounds[index % 3].copy()
            frame[8:24, 8:24] += np.uint8(200 * bright)
            Image.fromarray(frame).save(tmp_path / "frames" / f"{index}.png")
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame)))
        container.mux(stream.encode())
    (tmp_path / "events.csv").write_text("frame\n" + "\n".join(map(str, range(4, 200, 20))))

    def read(name, extract):
        return load(Source(data=str(tmp_path / name), labels=str(tmp_path / "events.csv"), window="10"), extract)

    with pytest.raises(InputError, match="--resnet_weights"):
        read("clip.mkv", VideoFeatures(None))
    extract = VideoFeatures(str(tmp_path / "resnet.npz"))
    clip, frames = read("clip.mkv", extract), read("frames", extract)
    assert_allclose(clip.splits["test"][0].values, frames.splits["test"][0].values, rtol=1e-4)
    assert clip.splits["test"][0].times[0] == pytest.approx(140 / 25)
    monkeypatch.delattr(video, "frames")
    assert_array_equal(read("clip.mkv", extract).splits["test"][0].values, clip.splits["test"][0].values)

    job = make_job(clip, tiny_config("compact", inputs="range", epochs=40))
    job.loop.run(state := job.loop.initial_state())
    job.model(state).save(tmp_path / "model")
    found = Segmenter.load(tmp_path / "model").predict(clip.splits["test"][0].values[None])[0]
    assert found[marked[140:]].all() and found.sum() <= 12


def test_a_file_that_is_no_video(tmp_path):
    (tmp_path / "clip.mp4").write_bytes(b"not a video" * 50)
    with pytest.raises(InputError, match=r"clip\.mp4"):
        next(video.frames([video.File("clip.mp4", tmp_path / "clip.mp4")]))


@pytest.mark.parametrize("zipped", [True, False])
def test_pth_files(tmp_path, zipped):
    torch = pytest.importorskip("torch")
    state = torch.nn.BatchNorm2d(3).state_dict() | {"module.view": torch.arange(24.0).reshape(4, 6)[1:].T}
    torch.save(state, tmp_path / "w.pth", _use_new_zipfile_serialization=zipped)
    weights = read_weights(tmp_path / "w.pth")
    assert len(weights) == len(state)
    for name, tensor in state.items():
        assert_array_equal(weights[name.removeprefix("module.")], tensor)


def test_safetensors_and_a_foreign_pickle(tmp_path):
    pytest.importorskip("safetensors.numpy").save_file({"a": np.arange(3.0)}, tmp_path / "w.safetensors")
    assert_array_equal(read_weights(tmp_path / "w.safetensors")["a"], [0, 1, 2])
    (tmp_path / "w.pth").write_bytes(pickle.dumps(print))
    with pytest.raises(InputError, match="only plain arrays"):
        read_weights(tmp_path / "w.pth")

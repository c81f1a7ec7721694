import contextlib
import io
import pickle
import struct
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from videos import block_frames, write_video

from wetas_jax.base.errors import InputError
from wetas_jax.data.formats.discovery import File, files_in
from wetas_jax.data.media import descriptors, features, flow, motion, video
from wetas_jax.data.media.stills import Moment, stills
from wetas_jax.data.media.weights import read_weights
from wetas_jax.data.overview import overview
from wetas_jax.data.reading import Reading
from wetas_jax.data.source import Dialect, Source
from wetas_jax.runs import run

pytestmark = pytest.mark.usefixtures("own_cache")


def described(path, kind="motion"):
    with files_in(path) as files:
        return dict(zip(descriptors.columns(kind), features.Features(kind)("clip", files).values.T, strict=True))


@pytest.mark.parametrize(("rate", "scale"), [(10, 1), (30, 2), (25, 1), (5, 1)])
def test_speed_and_direction_whatever_the_frame_rate_and_resolution(tmp_path, rate, scale):
    speeds = np.repeat([0, 30, -30], 2 * rate) / rate
    found = described(write_video(tmp_path / "a.mkv", block_frames(speeds, scale), rate))
    still, right, left = (slice(int((start + 0.5) * rate), int((start + 1.5) * rate)) for start in (0, 2, 4))
    assert len(found["mean speed"]) == len(speeds) and not found["mean speed"][still].any()
    for name, part in (("speed rightwards", right), ("speed leftwards", left), ("speed in the top third", left)):
        assert np.mean(found[name][part]) == pytest.approx(3, rel=0.15)
    for name in ("speed leftwards", "speed downwards", "speed in the bottom third"):
        assert np.mean(found[name][right]) < 0.6


@pytest.mark.parametrize(("rate", "scale"), [(10, 1), (25, 2)])
def test_steady_speed_its_direction_and_its_band(tmp_path, rate, scale):
    speeds = np.repeat([0, 30, -30], [rate // 2, 2 * rate, 2 * rate]) / rate
    found = described(write_video(tmp_path / "a.mkv", block_frames(speeds, scale), rate), "flow")
    right, left = (int(second * rate) for second in (2.3, 4.3))
    assert len(found["speed of groups"]) == len(speeds) and not found["speed of groups"][: rate // 3].any()
    for name, frame in (("speed rightwards", right), ("speed leftwards", left), ("speed in band 2 from the top", left)):
        assert found[name][frame] == pytest.approx(3, rel=0.15)
    assert found["speed leftwards"][right] < 0.6 and (found["speed in band 8 from the top"] == 1).all()


def test_shaking_is_unsteady_motion_and_no_speed(tmp_path):
    shaking, moving = (
        described(write_video(tmp_path / f"{sign}.mkv", block_frames([40] + [3, sign * 3] * 8)), "flow")
        for sign in (-1, 1)
    )
    assert shaking["speed of large things"][-1] < 0.25 * moving["speed of large things"][-1]
    assert moving["unsteady motion"][-1] < 0.5 * shaking["unsteady motion"][-1]


def test_a_model_gets_the_features_that_it_was_trained_on(tmp_path):
    clip = [File("a.mkv", write_video(tmp_path / "a.mkv", block_frames([2] * 4)))]
    for kind, columns in (("motion", motion.COLUMNS), ("flow", flow.COLUMNS)):
        trained = features.Features(kind).recorded(Reading(interval=0.1))
        assert tuple(features.for_model(trained, len(columns), None)("a", clip).columns) == columns


def test_a_thing_that_stays_is_still_foreground(tmp_path):
    frames = np.full((200, 60, 100), 80, np.uint8)
    frames[20:22, :20, :20], frames[100:, 30:50, 30:50] = 200, 200
    found = described(write_video(tmp_path / "a.mkv", frames))["still foreground"]
    assert not found[:100].any() and found[160:].min() == pytest.approx(1)


@pytest.mark.parametrize("depth", [8, 16])
def test_frames_give_what_their_video_gives(tmp_path, depth):
    frames = list(block_frames([2] * 12))
    (tmp_path / "frames").mkdir()
    for index, frame in enumerate(frames):
        Image.fromarray(frame if depth == 8 else frame * np.uint16(257)).save(tmp_path / "frames" / f"{index}.tif")
    expected, found = described(write_video(tmp_path / "a.mkv", frames)), described(tmp_path / "frames")
    for name in ("speed of large things", "brightness", "mean change"):
        assert_allclose(found[name], expected[name], rtol=0.05)


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.mpg", "mpeg2video"), ("a.avi", "mpeg4")])
def test_stills_are_the_frames_that_were_asked_for(tmp_path, name, codec):
    """Each frame shows its number, in binary stripes."""
    bits = (np.arange(1000)[:, None] >> np.arange(10) & 1).astype(np.uint8)
    path = write_video(tmp_path / name, (np.tile(255 * row.repeat(16), (48, 1)) for row in bits), 25, codec)
    times, rows = list(map(video.time_of, video.decoded([File(name, path)]))), [0, 7, 400, 401, 999]
    for clock in (times, [np.nan] * 1000):
        found = stills(tmp_path, {"a": {Moment(row, clock[row]) for row in rows}})
        shown = [np.asarray(Image.open(io.BytesIO(found["a", row])).convert("L").resize((10, 1))) > 128 for row in rows]
        assert_array_equal(np.concatenate(shown), bits[rows])


def test_which_features_are_used(tmp_path, caplog):
    def kind(**flags):
        return features.for_training(Source(**flags)).choice

    assert kind(data="x") == "flow" and kind(dataset="subway", video_features="motion") == "motion"
    assert [kind(data="x", ignore_columns=(name,)) for name in ("Mean speed", "detail")] == ["motion", "flow"]
    assert kind(dataset="Subway") == kind(data="x", resnet_weights="w.pth") == "resnet34"
    with pytest.raises(InputError, match="takes no --resnet_weights"):
        kind(video_features="motion", resnet_weights="w.pth")
    write_video(tmp_path / "data" / "a.mkv", block_frames([1] * 60))
    (tmp_path / "data" / "a.csv").write_text("x\n" + "\n".join(map(str, range(60))))
    (tmp_path / "events.csv").write_text("frame\n5\n35\n50\n")
    flags = {"data": str(tmp_path / "data"), "labels": str(tmp_path / "events.csv"), "window": "5"}
    with pytest.raises(InputError, match=r"'a.mkv' beside other data.*--ignore_files='\*.mkv'"):
        run.read(Source(**flags))
    assert run.read(Source(**flags, dialect=Dialect(ignore_files="*.mkv"))).columns == ("x",)
    assert run.read(Source(**flags, video_features="motion")).columns == motion.COLUMNS
    text = overview(Source(**flags, video_features="motion", ignore_columns=("detail",)))
    assert "Channels (19)" in text and "detail" not in text


def test_resnet_features_of_frames_and_of_their_video(tmp_path, resnet_weights, monkeypatch):
    monkeypatch.setattr(video, "SIZE", 32)
    np.savez(tmp_path / "resnet.npz", **resnet_weights)
    (tmp_path / "frames").mkdir()
    pictures = np.random.default_rng(0).integers(0, 256, (11, 32, 32, 3), np.uint8)
    write_video(tmp_path / "clip.mkv", pictures, 25)
    for index, picture in enumerate(pictures):
        Image.fromarray(picture).save(tmp_path / "frames" / f"{index}.png")
    extract = features.Features("resnet34", str(tmp_path / "resnet.npz"))

    def read(name):
        with files_in(tmp_path / name) as files:
            return extract(name, files)

    clip = read("clip.mkv")
    assert clip.values.shape == (11, 1024) and clip.times[10] == pytest.approx(10 / 25)
    assert_allclose(clip.values, read("frames").values, rtol=1e-4)
    monkeypatch.delattr(video, "frames")
    assert_array_equal(read("clip.mkv").values, clip.values)


@pytest.mark.parametrize(
    ("name", "cause"), [("clip.mp4", "Cannot decode"), ("1.png", "not an image"), ("1.tif", "floating-point")]
)
def test_a_file_that_is_no_video(tmp_path, name, cause):
    (tmp_path / name).write_bytes(b"not a video" * 50)
    if name == "1.tif":
        Image.fromarray(np.ones((8, 8), np.float32)).save(tmp_path / name)
    with pytest.raises(InputError, match=cause) as refusal:
        described(tmp_path / name)
    assert name in str(refusal.value)


def test_a_phones_video_is_turned_upright(tmp_path):
    found = described(write_video(tmp_path / "a.mp4", block_frames([3] * 9), codec="libx264", rotation=90))
    assert found["speed upwards"].mean() == pytest.approx(3, rel=0.15) and found["speed rightwards"].max() < 0.6


@pytest.mark.parametrize("zipped", [True, False])
def test_pth_files(tmp_path, zipped):
    torch = pytest.importorskip("torch")
    state = torch.nn.BatchNorm2d(3).state_dict() | {"module.view": torch.arange(24.0).reshape(4, 6)[1:].T}
    torch.save(state, tmp_path / "w.pth", _use_new_zipfile_serialization=zipped)
    weights = read_weights(tmp_path / "w.pth")
    assert len(weights) == len(state)
    for name, tensor in state.items():
        assert_array_equal(weights[name.removeprefix("module.")], tensor)


def test_pytorchs_tar_format(tmp_path):
    """The file is written in Python 2's pickle opcodes. Where PyTorch is installed, it must read the same."""

    def entry(*numbers, kind):
        return (
            b"\x80\x02(" + b"".join(b"K" + bytes([n]) if n else b"U\x03cpu" for n in numbers) + b"ctorch\n%s\nt." % kind
        )

    def tensor(key, storage, shape, strides, offset):
        layout = struct.pack(f"<i4x{2 * len(shape) + 1}q", len(shape), *shape, *strides, offset)
        return entry(key, storage, kind=b"FloatTensor") + layout

    values = np.arange(12, dtype="<f4")
    parameter = b"ctorch.nn.parameter\nParameter\n)\x81(U\x013QNN\x88\x89tb"
    members = {
        "storages": b"K\x01."
        + entry(1, 0, kind=b"FloatStorage")
        + struct.pack("<q", 12)
        + values.tobytes()
        + pickle.dumps([], 2),
        "tensors": b"K\x02." + tensor(3, 1, (2, 3), (1, 2), 1) + tensor(4, 1, (4,), (1,), 8),
        "pickle": b"\x80\x02ccollections\nOrderedDict\n)R(U\x01w" + parameter + b"U\x01bU\x014Qu.",
    }

    def write():
        with tarfile.open(tmp_path / "w.pth", "w") as archive:
            for name, content in members.items():
                (info := tarfile.TarInfo(name)).size = len(content)
                archive.addfile(info, io.BytesIO(content))
        return tmp_path / "w.pth"

    expected = {"w": [[1, 3, 5], [2, 4, 6]], "b": [8, 9, 10, 11]}
    assert {name: array.tolist() for name, array in read_weights(write()).items()} == expected
    with contextlib.suppress(ImportError):
        import torch

        assert {name: one.tolist() for name, one in torch.load(write(), weights_only=False).items()} == expected
    members["pickle"] = pickle.dumps(print, 2)
    with pytest.raises(InputError, match="only plain arrays"):
        read_weights(write())


def test_safetensors_and_a_foreign_pickle(tmp_path):
    pytest.importorskip("safetensors.numpy").save_file({"a": np.arange(3.0)}, tmp_path / "w.safetensors")
    assert_array_equal(read_weights(tmp_path / "w.safetensors")["a"], [0, 1, 2])
    (tmp_path / "w.pth").write_bytes(pickle.dumps(print))
    with pytest.raises(InputError, match="only plain arrays"):
        read_weights(tmp_path / "w.pth")

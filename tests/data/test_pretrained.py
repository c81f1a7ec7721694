import dataclasses
import hashlib
import http.server
import json
import os
import threading
import types

import huggingface_hub.constants
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from simulated import tiny_config
from streams import read_path
from timm_reference import STORED, picture
from videos import write_video

from wetas_jax.base.errors import InputError
from wetas_jax.data import download
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.media import features, motion, video
from wetas_jax.data.media.choices import RESNETS
from wetas_jax.data.media.pretrained import Pretrained
from wetas_jax.data.media.resnet import ResNet
from wetas_jax.data.reading import Reading, from_record
from wetas_jax.data.source import Dialect, Source
from wetas_jax.runs import run
from wetas_jax.runs.opening import open_model
from wetas_jax.segmenter import Segmenter
from wetas_jax.stored import reading as stored

pytestmark = pytest.mark.usefixtures("own_cache")
FIRST, SECOND = "1" * 40, "2" * 40


@pytest.fixture
def resnet18(network):
    """Puts the real weights into the Hub's cache."""
    huggingface_hub.close_session()  # A session keeps the proxies that it began with.
    try:
        assert Pretrained("resnet18").path.is_file()
    except InputError as error:
        if os.environ.get("WETAS_REQUIRE_HUB"):
            raise
        pytest.skip(str(error))
    finally:
        huggingface_hub.close_session()


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A local stand-in for the Hub. Its newest commit is the last of `files`."""
    state = types.SimpleNamespace(files={FIRST: b"first"}, garbled=False)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            revision = self.path.split("/")[-2].replace("main", list(state.files)[-1])
            self.content = state.files[revision]
            self.send_response(200 if self.path.startswith("/timm/resnet50.a1_in1k/") else 404)
            self.send_header("X-Repo-Commit", revision)
            self.send_header("ETag", hashlib.sha256(self.content).hexdigest())
            self.send_header("Content-Length", str(len(self.content)))
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(self.content[::-1] if state.garbled else self.content)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{running.server_port}"
        settings = {
            "ENDPOINT": address,
            "HUGGINGFACE_CO_URL_TEMPLATE": address + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_CACHE": str(tmp_path / "hub"),
            "HF_HUB_OFFLINE": False,
            "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
        }
        for name, value in settings.items():
            monkeypatch.setattr(huggingface_hub.constants, name, value)
        state.stop = lambda: (running.shutdown(), running.server_close())
        yield state
        running.shutdown()


def test_resnet18_agrees_with_timm_and_finds_an_object(tmp_path, resnet18, monkeypatch):
    path = write_video(tmp_path / "one.mkv", [picture()])
    monkeypatch.setattr(features, "_BATCH", 1)
    found = features.Features("resnet18")("one", [File("one.mkv", path)]).values[0]
    assert_allclose(found, json.loads(STORED.read_text())["features"], atol=2e-4)

    monkeypatch.setattr(video, "SIZE", 32)
    monkeypatch.setattr(features, "_BATCH", 50)
    pictures = np.random.default_rng(0).integers(0, 30, (3, 32, 32, 3), np.uint8)[np.arange(200) % 3]
    marked = np.isin(np.arange(200) % 20, (3, 4, 5))
    pictures[marked, 8:24, 8:24] += 200
    clip = write_video(tmp_path / "clip.mkv", pictures)
    (events := tmp_path / "events.csv").write_text("frame\n" + "\n".join(map(str, range(4, 200, 20))))
    dataset = run.read(Source(data=str(clip), labels=str(events), window="10", video_features="motion+resnet18"))
    assert dataset.columns[:21] == (*motion.COLUMNS, "channel1") and len(dataset.columns) == 20 + 1024
    job = run.make_job(dataset, tiny_config("fast"))
    job.loop.run(state := job.loop.initial_state())
    job.model(state).save(tmp_path / "model")

    monkeypatch.setenv("WETAS_CACHE", str(tmp_path / "another cache"))
    model = open_model(tmp_path / "model")
    assert len(model.reading.resnet_revision) == 40
    (series,), _ = read_path(model, clip, Dialect())
    assert_array_equal(series.values[140:], dataset.splits["test"][0].values)
    found = Segmenter.load(tmp_path / "model").predict(series.values[None, 140:])[0]
    assert found[marked[140:]].all() and found.sum() <= 12


def test_a_model_keeps_its_weights_when_the_publisher_replaces_them(hub, tmp_path, monkeypatch):
    trained = Pretrained("resnet50").recorded(Reading())
    hub.files[SECOND] = b"second"
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "another machine"))
    assert Pretrained("resnet50").path.read_bytes() == b"second"
    assert Pretrained("resnet50", None, trained).recorded(Reading()) == trained and trained.resnet_revision == FIRST
    with pytest.raises(InputError, match="not the file of weights that this model was trained with"):
        assert Pretrained("resnet50", None, dataclasses.replace(trained, resnet_revision=SECOND)).digest
    (copy := tmp_path / "copy.safetensors").write_bytes(b"first")
    assert Pretrained("resnet50", str(copy), trained).digest == trained.resnet_digest


def test_damaged_and_unreachable_weights(hub):
    with pytest.raises(InputError, match=r"resnet34.*status 404.*--resnet_weights"):
        assert Pretrained("resnet34").path
    hub.garbled = True
    with pytest.raises(InputError, match="checksum is wrong"):
        assert Pretrained("resnet50").path
    hub.garbled = False
    path = Pretrained("resnet50").path
    assert path.read_bytes() == b"first"
    hub.stop()
    assert Pretrained("resnet50").path == path
    path.write_bytes(b"firs")
    with pytest.raises(InputError, match=r"is damaged.*no connection"):
        assert Pretrained("resnet50").path
    with pytest.raises(InputError, match=r"Cannot download.*no connection"):
        assert Pretrained("resnet18").path


def test_an_earlier_model_downloads_torchvisions_file(server, monkeypatch):
    def offer(digest, path="/a"):
        monkeypatch.setattr(stored, "TORCHVISION", ("w.pth", server + path, digest[:8]))
        return features.for_model(from_record(stored.migrate_reading(trained, 2)), 1024, None).recorded(Reading())

    remote, good = download.Remote(*stored.TORCHVISION), hashlib.sha256(b"data")
    assert f"resnet34-{remote.sha256}.pth" == remote.name == remote.url.rpartition("/")[2]
    trained = {"resnet_weights": None, "resnet_digest": hashlib.sha256(good.digest()).hexdigest()}
    with pytest.raises(InputError, match=r"checksum is wrong.*--resnet_weights"):
        offer("0" * 8)
    first = offer(good.hexdigest())
    assert first == offer(good.hexdigest(), "/gone") and first.video_features == "resnet34"
    (path := download.single(download.Remote(*stored.TORCHVISION), "")).write_bytes(b"damaged")
    assert offer(good.hexdigest()) == first and path.read_bytes() == b"data"


@pytest.mark.parametrize("name", sorted(RESNETS.keys() - {"resnet34"}))
def test_weights_of_another_depth_are_refused(resnet_weights, name):
    with pytest.raises(InputError, match="Name resnet34 in --video_features"):
        ResNet(resnet_weights, name)

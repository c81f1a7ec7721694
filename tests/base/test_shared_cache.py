"""What enters the cache, and several users of it at once.

Threads stand in for processes: each opens the lock's file anew, so the system keeps them apart in the same way.
"""

import concurrent.futures
import errno
import hashlib
import http.server
import io
import logging
import os
import threading
import time
import types
import zipfile

import filelock
import numpy as np
import pytest

from wetas_jax.base import cache
from wetas_jax.base.errors import InputError
from wetas_jax.data import download
from wetas_jax.data.datasets import emg, ghl, smd
from wetas_jax.data.loading import PUBLISHED, load
from wetas_jax.data.source import Source

pytestmark = pytest.mark.usefixtures("own_cache")
USERS = 3


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Serves `pages` by name, lists the names in `asked`, and calls `before` ahead of each answer."""
    monkeypatch.chdir(tmp_path)
    site = types.SimpleNamespace(pages={"a": b"data"}, asked=[], before=lambda: None)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            site.asked.append(name := self.path[1:])
            site.before()
            self.send_response(200)
            self.send_header("Content-Length", str(len(site.pages[name])))
            self.end_headers()
            self.wfile.write(site.pages[name])

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        site.url = f"http://127.0.0.1:{running.server_port}"
        site.remote = download.Remote("a.txt", f"{site.url}/a", hashlib.sha256(b"data").hexdigest())
        yield site
        running.shutdown()


@pytest.fixture
def log(caplog, monkeypatch):
    """A command that ran earlier in this process has detached the package's logger from pytest's handler."""
    monkeypatch.setattr(logging.getLogger("wetas_jax"), "propagate", True)
    caplog.set_level(logging.INFO, "wetas_jax")
    return caplog


def together(function):
    with concurrent.futures.ThreadPoolExecutor(USERS) as pool:
        return list(pool.map(lambda _: function(), range(USERS)))


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def table(columns, rows=100):
    return ",".join(columns) + "\n" + "".join(f"{row + 0.5}," * (len(columns) - 1) + "0\n" for row in range(rows))


def attacks(variables):
    return zipped({f"{number}.csv": table([*variables, "is_anomaly"]) for number in range(3)})


def offer(site, monkeypatch, module, *pages):
    """Points the dataset's own mirrors, with their checks, at these pages."""
    site.pages = {str(number): page for number, page in enumerate(pages)}
    mirrors = [
        [remote._replace(url=f"{site.url}/{name}")] for name, (remote,) in zip(site.pages, module.MIRRORS, strict=False)
    ]
    monkeypatch.setattr(module, "MIRRORS", mirrors)


FETCHES = {
    "dataset": lambda remote: download.locate("x", None, [[remote]], "here") / remote.name,
    "weights": lambda remote: download.single(remote, ""),
}


@pytest.mark.parametrize("kind", FETCHES)
def test_one_downloads_and_the_others_wait(site, kind):
    site.before = lambda: time.sleep(0.2)
    assert together(lambda: FETCHES[kind](site.remote).read_bytes()) == [b"data"] * USERS
    assert site.asked == ["a"]


@pytest.mark.parametrize("kind", FETCHES)
@pytest.mark.parametrize("refusal", [OSError(errno.ENOLCK, "No locks available"), NotImplementedError()])
def test_without_locks_all_download_and_none_fails(site, kind, refusal, monkeypatch):
    def refuse(*_, **__):
        raise refusal

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    site.before = threading.Barrier(USERS, timeout=30).wait
    assert together(lambda: FETCHES[kind](site.remote).read_bytes()) == [b"data"] * USERS


def test_one_prepares_and_the_others_say_that_they_wait(monkeypatch, log):
    monkeypatch.setattr(cache, "_QUIET_SECONDS", 0)
    calls, deadline = [], time.monotonic() + 5

    def compute():
        calls.append(1)
        while log.text.count("Waiting for another process") < USERS - 1 and time.monotonic() < deadline:
            time.sleep(0.01)
        return {"a": np.arange(3)}

    assert together(lambda: cache.cached_arrays("prepared/x", compute)["a"].tolist()) == [[0, 1, 2]] * USERS
    assert len(calls) == 1 and "x.npz.lock" in log.text


def test_a_cache_that_cannot_be_written_costs_only_time(own_cache):
    own_cache.write_text("A file is in the folder's place.")
    assert cache.cached_arrays("prepared/x", lambda: {"a": 1}) == {"a": 1}


def test_what_a_killed_download_left_is_removed_but_not_one_that_is_going(site, own_cache):
    for name, age in {"killed": 7200, "going": 0}.items():
        (folder := own_cache / "datasets" / f".partial-{name}").mkdir(parents=True)
        (folder / "part").touch()
        os.utime(folder / "part", (time.time() - age,) * 2)
        os.utime(folder, (time.time() - 7200,) * 2)
    FETCHES["dataset"](site.remote)
    assert sorted(os.listdir(own_cache / "datasets")) == [".partial-going", "x"]


WRONG = {
    "a web page": b"<html>Please sign in.</html>",
    "an empty archive": zipped({}),
    "an archive of a web page": zipped({"index.html": "<html></html>"}),
    "another dataset": attacks(["a", "b"]),
    "a damaged member": attacks(ghl.VARIABLES).replace(b"77.5", b"78.5"),
}


@pytest.mark.parametrize("name", ["ghl", "emg"])
@pytest.mark.parametrize("wrong", WRONG)
def test_a_wrong_archive_is_not_kept(site, monkeypatch, own_cache, name, wrong):
    offer(site, monkeypatch, PUBLISHED[name], WRONG[wrong])
    with pytest.raises(InputError, match="the download failed"):
        load(Source(name), None)
    assert not list((own_cache / "datasets").iterdir())


def test_every_download_has_a_checksum_or_a_check():
    assert all(one.sha256 or one.check for module in PUBLISHED.values() for files in module.MIRRORS for one in files)


def test_emg_passes_its_check(site, monkeypatch):
    recording = table(["time", *(f"channel{number}" for number in range(1, 9)), "class"], 200)
    offer(site, monkeypatch, emg, zipped({"EMG/01/a.txt": recording, "EMG/README.txt": "About the data."}))
    assert len(load(Source("emg"), None).columns) == 8


def test_ghl_comes_from_the_next_mirror_and_every_run_says_what_that_lacks(site, monkeypatch, log):
    offer(site, monkeypatch, ghl, WRONG["another dataset"], attacks(ghl.VARIABLES[:16]))
    assert len(load(Source("ghl"), None).columns) == 16
    assert "2 variable(s)" in log.text and log.text.count("16 of the 19 variables") == 1
    log.clear()
    monkeypatch.delattr(ghl, "read")
    load(Source("ghl"), None)
    variables, files = (record.getMessage() for record in log.records if record.levelno == logging.WARNING)
    assert "16 of the 19 variables" in variables and "3 of the 48 attack files" in files and site.asked == ["0", "1"]


def test_the_whole_of_ghl_gets_no_warning(site, monkeypatch, log):
    monkeypatch.setattr(ghl, "FILES", 3)
    offer(site, monkeypatch, ghl, attacks(ghl.VARIABLES))
    assert load(Source("ghl"), None).columns == ghl.VARIABLES and "WARNING" not in log.text


def test_a_part_of_smd_is_named_on_every_run(tmp_path, monkeypatch, log):
    files = {"test/machine-1-1.txt": ("0.5," * 37 + "0.5\n") * 20, "test_label/machine-1-1.txt": "0\n1\n" * 10}
    (path := tmp_path / "smd.zip").write_bytes(zipped(files))
    load(Source("smd", str(path)), None)
    monkeypatch.delattr(smd, "read")
    load(Source("smd", str(path)), None)
    assert log.text.count("SMD-1:") == 2

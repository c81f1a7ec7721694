import hashlib
import io
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from wetas_jax.base.errors import InputError
from wetas_jax.data import download
from wetas_jax.data.datasets import emg, ghl, ghl_sim
from wetas_jax.data.formats.discovery import files_in
from wetas_jax.data.loading import load
from wetas_jax.data.series import SPLITS, Series
from wetas_jax.data.source import Dialect, Source
from wetas_jax.data.splits.windows import Windows
from wetas_jax.data.time.resampling import averaged
from wetas_jax.evaluation.thresholds import best_threshold

pytestmark = pytest.mark.usefixtures("own_cache")


def test_the_authors_split(real_data):
    dataset = load(Source("EMG", str(real_data / "emg_paper_split")), None)
    parts = [Windows(dataset.splits[split], dataset.window, pad_left=True) for split in SPLITS]
    assert [(len(part), part.labels.sum()) for part in parts] == [(463, 97), (210, 38), (291, 51)]


@pytest.mark.parametrize(
    ("name", "offset"),
    [
        ("1_raw_data_13-12_22.03.16", 623),
        ("2_raw_data_13-13_22.03.16", 3374),
        ("1_raw_data_09-32_11.04.16", 1301),
    ],
)
def test_raw_emg_gives_the_authors_arrays(real_data, name, offset):
    with files_in(real_data / "emg_raw.zip", lambda file: name in file) as (file,):
        ours = emg.recording(file, Dialect())
        lengths = [len(part[0]) for part in emg.read([file], Dialect()).splits.values()]
    splits = load(Source("emg", str(real_data / "emg_paper_split")), None).splits
    theirs = [one for split in SPLITS for one in splits[split] if one.recording == name]
    assert lengths == [len(one) for one in theirs]
    assert_allclose(np.roll(ours.values, offset, 0), np.concatenate([one.values for one in theirs]), atol=1e-5)
    assert_array_equal(np.roll(ours.point_labels, offset), np.concatenate([one.point_labels for one in theirs]))


def test_smd(real_data):
    series = [one for part in load(Source("smd", str(real_data / "smd")), None).splits.values() for one in part]
    assert sum(map(len, series)) == 450_232
    assert np.concatenate([one.point_labels for one in series]).mean() == pytest.approx(0.0461, abs=1e-4)


def test_the_authors_layout_under_any_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for split in SPLITS:
        (folder := tmp_path / "data" / "Mine" / split).mkdir(parents=True)
        np.save(folder / "a.npy", np.array([np.ones((9, 2)), np.arange(9) > 6, (9, 2)], object))
    dataset = load(Source("Mine", window="4"), None)
    assert Windows(dataset.splits["test"], dataset.window, pad_left=True).labels.tolist() == [
        False,
        False,
        True,
    ]


def test_ghl_layouts_agree_and_are_cached(tmp_path, monkeypatch):
    monkeypatch.setattr(ghl, "WINDOW", 100)
    paths = [ghl_sim.write(tmp_path / "original", index, 4, 5000) for index in range(4)]
    (tmp_path / "mirror").mkdir()
    with zipfile.ZipFile(tmp_path / "tsb.zip", "w") as archive:
        archive.writestr("TSB-AD-M/001_SMD_id_1_Facility.csv", "a,Label\n1,0\n")
        for index, path in enumerate(paths):
            table = pd.read_csv(path)
            assert table.Time.duplicated().any()
            table = table.drop_duplicates("Time").drop(columns=["FAULT", "ATTACK"])
            archive.writestr(
                f"TSB-AD-M/03{index}_GHL_id_{index}_Sensor.csv",
                table.drop(columns="Time").rename(columns={"DANGER": "Label"}).to_csv(index=False),
            )
            mirrored = table.drop(columns=["dT_rand", "dt_rand", "dL_rand"]).rename(
                columns={"Time": "timestamp", "DANGER": "is_anomaly"}
            )
            mirrored.iloc[:, ::-1].to_csv(tmp_path / "mirror" / f"{path.stem}.test.csv.gz", index=False)
    original, mirror, tsb = (
        load(Source("ghl", str(tmp_path / name)), None) for name in ("original", "mirror", "tsb.zip")
    )
    assert original.columns == tsb.columns == ghl.VARIABLES and len(mirror.columns) == 16
    assert [len(original.splits[split]) for split in SPLITS] == [20, 10, 10]
    expected = ghl_sim.simulate(0, "level", 5000)[:, :19].reshape(100, 50, 19).mean(1, dtype=float)
    for dataset in (original, mirror, tsb):
        assert_allclose(
            dataset.splits["train"][0].values,
            expected[:, [ghl.VARIABLES.index(n) for n in dataset.columns]],
            rtol=1e-5,
        )
    monkeypatch.delattr(ghl, "read")
    again = load(Source("ghl", str(tmp_path / "original")), None).splits["test"][3]
    assert_array_equal(again.values, original.splits["test"][3].values)
    assert again.input_rows(10, 20) == original.splits["test"][3].input_rows(10, 20)


def test_a_short_anomaly_survives_downsampling():
    labels = np.zeros(1000, bool)
    labels[251:260] = True
    series = averaged(Series("a", np.zeros((1000, 1)), labels), 50)
    assert np.flatnonzero(series.point_labels).tolist() == [5] and series.input_rows(5, 6) == (250, 300)


@pytest.mark.parametrize("rows", [3, 20, 23])
def test_downsampling_takes_the_means_of_pandas(rows):
    values = np.random.default_rng(0).normal(size=(rows, 2)).astype(np.float32)
    means = pd.DataFrame(values).groupby(np.arange(rows) // 5).mean()
    np.testing.assert_allclose(averaged(Series("a", values, None), 5).values, means, atol=1e-6)


def test_no_column_of_the_simulated_plant_gives_its_labels():
    dataset = load(Source(), None)
    assert dataset.simulated and [len(dataset.splits[split]) for split in SPLITS] == [240, 100, 140]
    values, labels = (
        np.concatenate([getattr(one, n) for one in dataset.splits["valid"]]) for n in ("values", "point_labels")
    )
    assert 0.003 < labels.mean() < 0.02
    assert max(best_threshold(sign * column, labels)[1] for column in values.T for sign in (1, -1)) < 0.65


def test_the_simulated_plant_resembles_ghl(real_data):
    real = pd.read_csv(next((real_data / "ghl_excerpts").glob("train_*")))
    ours = pd.DataFrame(ghl_sim.simulate(0, "level", 1_500_000)[::10, :19], columns=ghl.VARIABLES)
    assert tuple(real.columns) == ghl.VARIABLES
    assert ((ours.mean() - real.mean()).abs() / real.std()).drop("C_level").max() < 0.5


def test_archives_cannot_choose_paths(tmp_path):
    with tarfile.open(tmp_path / "links.tar.gz", "w:gz") as archive:
        link, plain = tarfile.TarInfo("link.csv"), tarfile.TarInfo("./logs/a.csv")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "private.csv")
        archive.addfile(link)
        archive.addfile(plain, io.BytesIO())
    with files_in(tmp_path / "links.tar.gz") as files:
        assert [file.name for file in files] == ["logs/a.csv"]
    assert not files[0].path.exists()
    with zipfile.ZipFile(tmp_path / "escape.zip", "w") as archive:
        archive.writestr("../a.csv", "1")
    with pytest.raises(InputError, match="outside the archive"), files_in(tmp_path / "escape.zip"):
        pass


def test_a_download_falls_back_to_a_mirror_and_is_kept(server, tmp_path):
    good = download.Remote("test/a.txt", f"{server}/a", hashlib.sha256(b"data").hexdigest())
    folder = download.locate("x", None, [[download.Remote("a.txt", f"{server}/gone")], [good]], "here")
    assert (folder / "test/a.txt").read_bytes() == b"data" and download.locate("x", None, [], "here") == folder
    (tmp_path / "data/X/train").mkdir(parents=True)
    assert download.locate("x", None, [], "here").resolve() == (tmp_path / "data/X").resolve()


@pytest.mark.parametrize(
    ("name", "path", "digest", "cause"),
    [
        ("b.txt", "/a", "0" * 64, "checksum is wrong"),
        ("b.txt", "/short", None, "cut short"),
        ("b.txt", "/silent", None, "went silent"),
        ("b.zip", "/a", None, "other than an archive"),
        ("b.txt", None, None, "no connection"),
    ],
)
def test_a_failed_download_leaves_nothing(server, own_cache, name, path, digest, cause):
    bad = download.Remote(name, server + path if path else "http://127.0.0.1:9/", digest)
    with pytest.raises(InputError, match=f"(?s){cause}.*the publisher.*./data/x/.*ghl_sim"):
        download.locate("x", None, [[download.Remote("a.txt", f"{server}/a"), bad]], "the publisher")
    assert not list((own_cache / "datasets").iterdir())

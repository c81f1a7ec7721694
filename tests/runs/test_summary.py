"""The lines with which `train` ends. The predictions are made up, so nothing is trained."""

import dataclasses
import functools
import shlex
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from wetas_jax.base.run_files import FORMAT_VERSION
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Series, runs
from wetas_jax.data.source import Dialect, Remote, Source
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.alerts import Truth
from wetas_jax.evaluation.metrics import evaluate, floor
from wetas_jax.runs import workdir
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.run import Finished
from wetas_jax.runs.summary import summary
from wetas_jax.training.model import Prediction

FILES = Source(data="my log's.csv", labels="list.csv", dialect=Dialect(decimal=","))
SERVER = Source(
    labels="list.csv", remote=Remote(prometheus="http://me:hunter2@localhost:9090", query=("a", 'b{c="d"}'))
)
URL = "--prometheus=http://localhost:9090"
WHOLE_FILES = Reading(standardise=True)  # A model that reads its data like this cannot stream.


@functools.cache
def saved_model():
    return dataclasses.replace(open_model(Path(__file__).parents[1] / "saved_runs" / "v4" / "fast"), doubt=None)


def said(source=FILES, *, anomalies=12, exact=True, split="test", wait=25, unlisted=None, **changes):
    """The summary of a model that marks exactly the anomalies, which lie in the first of 40 windows."""
    points = np.arange(4000)
    marked = (points % 100 // 10 == 4) & (points < 100 * anomalies)
    labels = {"point_labels": marked} if exact else {"incidents": runs(marked)}
    windows = Windows([Series("log", np.zeros((4000, 3)), **labels)], 100)
    prediction = Prediction(windows, [marked * 8.0 - 4], [marked], windows.labels)
    figures = evaluate(*prediction) | floor(windows) | Truth([windows]).figures([marked], wait)
    metrics = {"test": dict.fromkeys(figures), split: figures, "simulated": False, "unlisted_share": unlisted}
    metrics |= {"rule": figures | {"description": "flow is below 3"}, "trained_on_test": split == "test"}
    model = dataclasses.replace(saved_model(), **changes)
    with (
        mock.patch.object(workdir, "read_config", return_value={"format_version": FORMAT_VERSION}),
        mock.patch.object(Path, "exists", return_value=unlisted is not None or anomalies < 10),
    ):
        return summary(source, Finished(Path("my run"), metrics | {"doubt": model.doubt}, model))


@pytest.mark.parametrize(
    ("case", "present", "absent"),
    [
        ({}, "Its point F1 is 1.00 out of 1, and marking everything gives 0.06.", "rough"),
        ({}, "marks where flow is below 3. It caught 12 of 12 incidents", "simulated"),
        ({}, "a first model that never saw the test split", "unlisted.csv"),
        ({"exact": False}, "These are estimates", "optimistic"),
        ({"anomalies": 3}, "rest on only 3 incidents", "optimistic"),
        ({"anomalies": 3}, "further incidents are in my run/unlisted.csv", "missing"),
        ({"anomalies": 1, "split": "valid"}, "trained on this very incident", "first model"),
        ({"anomalies": 0}, "cannot show whether the model catches", "F1"),
        ({"split": "valid"}, "There is no test split", "In the test split"),
        ({"unlisted": 0.25}, "About 25% of the anomalies seem to be missing", "rough"),
        ({"doubt": "it could be luck."}, "Do not rely on this model: it could be luck.", "no reason to distrust"),
        ({}, "wetas watch", "instance"),
        ({"reading": WHOLE_FILES}, "predict", "watch"),
        ({"reading": Reading(video_features="flow")}, "predict", "watch"),
        ({"source": SERVER}, "add them again", "hunter2"),
    ],
)
def test_the_summary_says_what_the_labels_support(case, present, absent):
    text = said(**case)
    assert present in text and absent not in text


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ({}, ["predict", "--workdir=my run", "--input=my log's.csv"]),
        (
            {"source": Source(data="clips", labels="clips/list.csv")},
            ["predict", "--workdir=my run", "--input=NEW_DATA"],
        ),
        ({"source": SERVER}, ["watch", "--workdir=my run", URL]),
        ({"source": SERVER, "reading": WHOLE_FILES}, ["predict", "--workdir=my run", URL]),
        ({"source": SERVER, "doubt": "?"}, ["inspect", "--labels=list.csv", "--query=a", '--query=b{c="d"}', URL]),
        (
            {"source": Source(dataset="emg", data="d")},
            ["experiments", "main", "--dataset=emg", "--data=d", "--size=small"],
        ),
        ({"source": Source()}, ["train", "--data=log.csv", "--labels=incidents.csv"]),
    ],
)
def test_the_next_command_fits_the_data_and_survives_a_shell(case, expected, monkeypatch):
    module = [sys.executable, "-m", f"wetas_jax.{expected[0]}"]
    for on_path, program in ((Path(sys.executable).with_name("wetas"), ["wetas", expected[0]]), (None, module)):
        monkeypatch.setattr(shutil, "which", lambda name, found=on_path: found)
        (line,) = [line for line in said(**case).splitlines() if line.startswith("  ")]
        assert shlex.split(line) == program + expected[1:]

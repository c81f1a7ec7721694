"""Runs the examples in docs/soft-dtw.md, and each line of its tables from other libraries' calls to ours."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import wetas_dtw

pytestmark = pytest.mark.usefixtures("unoptimised")
PAGE = (Path(__file__).parents[2] / "docs" / "soft-dtw.md").read_text(encoding="utf-8")
RNG = np.random.default_rng(0)
XS, YS = np.sin(np.arange(7.0))[None, :, None] + 0.2 * RNG.normal(size=(2, 3, 7, 2))
X, Y = XS[0, :4], YS[0]
INPUTS = {"x": X, "y": Y, "xs": XS, "ys": YS, "cost": ((X[:, None] - Y) ** 2).sum(-1), "weights": np.array([1.0, 2, 3])}


def example(heading):
    exec(re.search(rf"^#+ {heading}\n.*?```python\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE)[1], names := {})
    return names


def table(library):
    lines = re.search(rf"^\| {library}.*\n.*\n((?:\|.*\n)+)", PAGE, re.MULTILINE)[1].splitlines()
    return [re.findall("`(.*?)`", line) for line in lines]


def ours(call):
    return eval(call, vars(wetas_dtw) | INPUTS | {"jax": jax})


def test_the_first_example_gives_a_gradient():
    names = example("Soft-DTW")
    assert names["gradient"].shape == names["x"].shape and np.isfinite(names["gradient"]).all()
    assert np.abs(names["gradient"]).sum(axis=(1, 2)).all()


def test_no_example_is_left_out():
    assert PAGE.count("```python") == 3


def test_nearest_neighbours_and_k_means():
    names = example("Collections")
    assert_array_equal(np.asarray(names["nearest"]) // 3, [0, 1])
    assert_array_equal(names["cluster"], [0, 0, 0, 1, 1, 1])
    assert_allclose([names["centres"][0].max(), names["centres"][1].min()], [1, -1], atol=0.1)


def test_a_short_series_in_a_long_one():
    names = example("A short series in a long one")
    assert (names["first"], names["last"]) == (200, 229)


@pytest.mark.parametrize(("theirs", "call"), table("tslearn"))
@pytest.mark.filterwarnings("ignore:overflow")
def test_from_tslearn(tslearn, theirs, call):
    expected = eval(theirs, vars(tslearn.barycenters) | vars(tslearn.metrics) | INPUTS)
    assert_allclose(ours(call), expected, atol=5e-3 if "barycenter" in call else 1e-5)


@pytest.mark.parametrize(("theirs", "call"), table("pysdtw"))
def test_from_pysdtw(theirs, call):
    torch, pysdtw = pytest.importorskip("torch"), pytest.importorskip("pysdtw")
    tensors = {name: torch.tensor(values, requires_grad=True) for name, values in INPUTS.items()}
    expected = eval(theirs, tensors | {"torch": torch, "SoftDTW": pysdtw.SoftDTW})
    assert_allclose(ours(call), expected.detach(), atol=1e-4)

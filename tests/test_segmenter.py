"""The Python interface, and what a trained model makes of unusual input."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import roc_auc_score

from wetas_jax import Segmenter
from wetas_jax.data.series import runs
from wetas_jax.data.source import Dialect
from wetas_jax.predicting.command import Targets, predict_path

QUICK = simulated.TINY["fast"]
NEW = simulated.frame(10, seed=5).assign(valve=0)
TRUTH = runs(NEW.alarm.to_numpy())


def f1(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


@pytest.fixture(scope="module")
def model():
    table = simulated.frame().assign(valve=0)
    incidents = pd.DataFrame(table.time.to_numpy()[runs(table.alarm.to_numpy()) - [0, 1]], columns=["from", "until"])
    return Segmenter(window="100min", **QUICK).fit(table.drop(columns="alarm"), incidents)


def test_a_dataframe_with_its_incidents(model):
    assert_allclose(model.segments(NEW)[["start", "end"]], TRUTH, atol=2)
    assert (
        f1(model.predict(NEW[::-1])[::-1], NEW.alarm) > 0.9
        and roc_auc_score(NEW.alarm, model.decision_function(NEW)) > 0.98
    )


def test_other_rates(model):
    finer = NEW.loc[NEW.index.repeat(4)].assign(time=pd.date_range(NEW.time[0], periods=4000, freq="15s"))
    assert model.segments(finer)[["start", "end"]].equals(4 * model.segments(NEW)[["start", "end"]])
    with pytest.raises(ValueError, match="every 5min, and the model was trained on one every 1min"):
        model.segments(NEW[::5])
    older = Segmenter.load(Path(__file__).parent / "saved_runs" / "v1" / "fast")  # It stored no interval.
    slower = NEW.assign(time=pd.date_range(NEW.time[0], periods=len(NEW), freq="5min"))
    assert len(older.segments(slower)) == len(TRUTH)


def test_no_segment_bridges_a_gap(model):
    middle = int(TRUTH[1].mean())
    found = model.segments(NEW.assign(time=NEW.time + pd.to_timedelta(3 * (NEW.index >= middle), "D")))
    assert len(found) == len(TRUTH) + 1 and found.end[1] == found.start[2] == middle


def test_unfamiliar_input_gets_a_warning(model, caplog):
    model.segments(NEW)
    assert "constant in training" not in caplog.text and "far from" not in caplog.text
    model.segments(NEW.assign(valve=NEW.index % 2, flow=NEW.flow + 1000))
    assert "ignored by the model: 'valve'" in caplog.text and "far from all training data in 'flow'" in caplog.text


@pytest.mark.parametrize("labels", ["column", "rows", "series"])
def test_series_of_unequal_length(labels):
    table = simulated.frame().assign(valve=0)
    cuts = np.cumsum([0, *[200, 100, 100, 200, 100] * 28] if labels == "series" else [0, 9000, 11_000])
    parts = [table[a:b] for a, b in itertools.pairwise(cuts)]
    x = parts if labels == "column" else [part.drop(columns=["time", "alarm"]).to_numpy() for part in parts]
    y = {"column": "alarm", "rows": [part.alarm for part in parts], "series": [part.alarm.any() for part in parts]}[
        labels
    ]
    found = Segmenter(window=100, **QUICK).fit(x, y).predict(x[:5])
    assert f1(np.concatenate(found), table.alarm[: cuts[:6][-1]]) > 0.9


def test_as_scikit_learn_expects(model, tmp_path):
    copy = clone(model)
    assert (
        copy.get_params() == {"preset": None, "seed": 0, "window": "100min", **QUICK}
        and not copy.__sklearn_is_fitted__()
    )
    assert copy.set_params(seed=3, epochs=5) is copy and copy.get_params()["epochs"] == 5
    for wrong in ({"epoch": 1}, {"split": "half"}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            copy.set_params(**wrong)
    model.save(tmp_path)
    assert clone(Segmenter.load(tmp_path)).get_params()["epochs"] == QUICK["epochs"]


def test_the_sensitivity_holds_at_once_and_is_saved(model, tmp_path):
    model.save(tmp_path / "model")
    other = Segmenter.load(tmp_path / "model").set_params(sensitivity=0.999)
    found, stream = other.segments(NEW), other.stream()
    assert other.predict(NEW).sum() == (found.end - found.start).sum() > model.predict(NEW).sum()
    assert (other.decision_function(NEW) == model.decision_function(NEW)).all()
    closed = [event["start"] for event in stream.update(NEW) + stream.close() if event["event"] == "close"]
    assert closed == found.start.tolist()
    for wrong in ({"sensitivity": 1.5}, {"sensitivity": "high"}, {"sensitivity": 0.2, "epoch": 1}):
        with pytest.raises(ValueError, match=[*wrong][-1]):
            other.set_params(**wrong)
    with pytest.raises(ValueError, match="lstm_ndt has no level"):
        Segmenter(method="lstm_ndt", sensitivity=0.7)

    other.save(tmp_path / "model")
    assert clone(Segmenter.load(tmp_path / "model")).get_params()["sensitivity"] == 0.999
    NEW.to_csv(tmp_path / "series.csv", index=False)
    targets = Targets(tmp_path / "found.csv", None, tmp_path / "found.html")
    predict_path(tmp_path / "model", tmp_path / "series.csv", Dialect(), targets, None, "auto")
    assert pd.read_csv(targets.segments).end.equals(found.end)
    assert "sensitivity 0.999" in targets.report.read_text(encoding="utf-8")
    assert other.set_params(sensitivity=None).segments(NEW).equals(model.segments(NEW))


def test_windows(tmp_path):
    series = simulated.series("pulses", 140)
    x, truth = series.values.reshape(140, 100, 3).copy(), series.point_labels.reshape(140, 100)
    x[0, 5, 1] = np.nan
    model = Segmenter(sensitivity=1, **QUICK).fit(x, truth.any(1))
    most, found = model.predict(x), model.set_params(sensitivity=0.5).predict(x)
    assert most.sum() > 1.2 * found.sum()
    assert found.shape == truth.shape and 2 * (found & truth).sum() / (found.sum() + truth.sum()) > 0.9
    model.save(tmp_path / "model")
    assert (Segmenter.load(tmp_path / "model").predict(x) == found).all() and np.isnan(x[0, 5, 1])
    for call, message in [
        (lambda: Segmenter().predict(x), "not trained"),
        (lambda: model.predict(x[..., :2]), "2 channel"),
        (lambda: model.fit(x[0], truth.any(1)), "shape"),
        (lambda: model.fit(x, truth), "one label for each"),
        (lambda: model.fit(x, np.zeros(140)), "0 anomalous"),
        (lambda: Segmenter.load(tmp_path), "no trained model"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

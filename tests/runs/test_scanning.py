"""From logs alone to a model. All data is simulated."""

import io
import json

import numpy as np
import pandas as pd
import plants
import pytest
import simulated
from mock_prometheus import wetas
from sklearn.metrics import average_precision_score, f1_score

from wetas_jax import Segmenter

TABLE, LATER = simulated.frame(), simulated.frame(30, 1)


def test_a_scan_and_its_first_verdicts_alone_give_a_model(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.rename(columns={"alarm": "label"}).to_csv("log.csv", index=False)
    LATER.to_csv("later.csv", index=False)
    for _ in range(2):
        assert wetas("scan", "--data=log.csv", "--workdir=scan") == 0
        said = capsys.readouterr()
        assert json.loads(said.out)["segments"] >= 20 and "no label has checked it" in said.err
    assert Segmenter.load("scan")._model.columns == ("flow", "level", "temp °C")
    first = pd.read_csv("scan/segments.csv")[:20]
    assert first.score[0] == first.score.max() and first.reason.str.startswith("temp °C ").all()
    first.assign(
        label=np.where([TABLE.alarm[one.start : one.end].any() for one in first.itertuples()], "rough", "normal")
    )[["series", "start", "end", "label"]].to_csv("reviewed.csv", index=False)
    assert wetas("train", "--data=log.csv", "--reviewed=reviewed.csv", "--workdir=run") == 0
    assert f1_score(LATER.alarm, Segmenter.load("run").predict(LATER)) > 0.8
    capsys.readouterr()
    assert wetas("predict", "--workdir=scan", "--input=later.csv") == 0 and len(
        pd.read_csv(io.StringIO(capsys.readouterr().out))
    )


def test_the_level_gives_the_alarms_a_week_that_were_asked_for():
    table = TABLE.drop(columns="alarm")
    counts = [len(Segmenter(alarms_per_week=rate, window=100).fit(table).segments(table)) for rate in (3, 15)]
    assert counts == pytest.approx([3 * 20_000 / 10_080, 15 * 20_000 / 10_080], abs=2)


def test_a_scan_sees_a_broken_relation_and_streams():
    plant = plants.Plant(0, "unrelated")
    model, (table, spans) = Segmenter(window="1h").fit(plant.log(0, 3, 2400)[0]), plant.log(1)
    truth, stream = np.isin(np.arange(600), np.concatenate([np.arange(*one) for one in spans])), model.stream()
    assert average_precision_score(truth, model.decision_function(table)) > 0.8
    events = [one for first in range(0, 600, 70) for one in stream.update(table[first : first + 70])] + stream.close()
    assert [[one["start"], one["end"]] for one in events if one["event"] == "close"] == model.segments(table)[
        ["start", "end"]
    ].to_numpy().tolist()


@pytest.mark.parametrize("row", [0, 4321, 9999])
def test_a_scan_finds_one_wild_row_and_takes_no_end_of_a_series_for_a_fault(row):
    table = simulated.frame(100, 2, "none").drop(columns="alarm")
    model = Segmenter(window=100).fit(table)
    scores = [model.decision_function(table[first : first + 300]) for first in range(0, 3000, 300)]
    assert np.median([one[[0, -1]] for one in scores]) < np.quantile(scores, 0.8)
    table.loc[row, "level"] += 30
    found = Segmenter(window=100).fit(table).segments(table)
    first = found.loc[found.score.idxmax()]
    assert first.start <= row < first.end and first.reason.startswith("level ")


def test_what_cannot_be_scanned_or_learned_is_named():
    with pytest.raises(ValueError, match="Every channel is constant"):
        Segmenter().fit(np.ones((500, 2)))
    with pytest.raises(ValueError, match="accepts no segment"):
        Segmenter().fit(
            LATER.drop(columns="alarm"), reviewed=pd.DataFrame({"start": [1], "end": [9], "label": ["normal"]})
        )
    with pytest.raises(ValueError, match="Pass the labels"):
        Segmenter("paper").fit(LATER)

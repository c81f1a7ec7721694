import numpy as np
import pandas as pd
import pytest
import simulated

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import runs
from wetas_jax.data.source import Source
from wetas_jax.runs import run
from wetas_jax.study import conditions
from wetas_jax.study.plans import Protocol
from wetas_jax.study.suite import conduct_suite


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds two datasets, one of which lacks its labels. Both tables use it as their workdir, and so share a run."""
    folder, table = tmp_path_factory.mktemp("suite"), simulated.frame().rename(columns={"alarm": "label"})
    for split, rows in zip(("train", "valid", "test"), np.split(table.index, [10_000, 14_000]), strict=True):
        for name, part in {"more/pumps": table.loc[rows], "unlabelled": table.loc[rows].drop(columns="label")}.items():
            (folder / "data" / name / split).mkdir(parents=True)
            part.to_parquet(folder / "data" / name / split / "simulated.parquet")
    return folder


def test_a_suite_resumes_and_survives_a_bad_dataset(folder, monkeypatch):
    protocol, shown = Protocol(seeds=2, windows=("pumps=100",), overrides=simulated.TINY["fast"]), []
    for _ in range(2):
        with pytest.raises(InputError, match=r"1 dataset.*unlabelled.*no column 'label'"):
            conduct_suite("suite", Source(data=str(folder / "data")), protocol, folder, shown.append)
        monkeypatch.setattr(run, "run_job", None)
    seeds, share = pd.read_csv(folder / "suite_seeds.csv"), simulated.frame().alarm[14_000:].mean()
    assert (
        shown[0] == shown[1]
        and f"| pumps (simulated) | 100 | {seeds.f1.mean():.3f} ±" in shown[0]
        and "2 of 2" in shown[0]
    )
    assert (seeds.f1 > 0.85).all() and seeds.f1_floor[0] == pytest.approx(2 * share / (1 + share))


def test_the_table_of_labels(folder):
    protocol, shown = Protocol(seeds=1, overrides=simulated.TINY["fast"]), []
    conduct_suite("labels", Source(data=str(folder / "data" / "more"), window="100"), protocol, folder, shown.append)
    seeds = pd.read_csv(folder / "labels_seeds.csv", index_col="labels")
    assert len(seeds) == 5 and (seeds.f1 > 0.85).all() and seeds.f1_floor.nunique() == 1
    assert seeds.unlisted_share["partial"] > 0.4 > 0.2 > seeds.unlisted_share["cautious"]
    assert f"| 20 spans `--reviewed` | {seeds.f1['reviewed']:.3f} |" in shown[0]


def test_the_table_of_lists(folder):
    protocol, shown = Protocol(seeds=1, overrides=simulated.TINY["fast"]), []
    conduct_suite("lists", Source(data=str(folder / "data" / "more"), window="100"), protocol, folder, shown.append)
    seeds = pd.read_csv(folder / "lists_seeds.csv", index_col="labels")
    assert list(seeds.index) == ["exact", "rough", "wide"] and (seeds.f1 > 0.8).all() and seeds.reliable.all()
    assert seeds.rule_f1["exact"] > 0.9 > seeds.rule_f1["wide"] and f"| {seeds.f1['wide']:.3f} |" in shown[0]


def test_simulated_labels_leave_the_test_split_alone():
    dataset = simulated.dataset()
    fewer = conditions.partly_listed(dataset, 0.4, 0)
    assert [len(runs(part[0].point_labels)) for part in fewer.splits.values()] == [12, 5, 18]
    (start, stop), *_ = runs(dataset.splits["train"][0].point_labels).tolist()
    queue = [
        ("test", 0, 0, 500, 0),
        ("train", 0, start - 9, start + 2, 0),
        ("valid", 0, 3, 9, 0),
        ("train", 0, 1, 2, 0),
    ]
    spans = conditions.reviewed(dataset, queue, 2).to_numpy().tolist()
    assert spans == [["log0", start, stop, "anomaly"], ["log0", 10_003, 10_009, "normal"]]

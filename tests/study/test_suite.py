import numpy as np
import pandas as pd
import pytest
import simulated

from wetas_jax.base.errors import InputError
from wetas_jax.data.source import Source
from wetas_jax.runs import run
from wetas_jax.study.plans import Protocol
from wetas_jax.study.suite import conduct_suite


def test_a_suite_resumes_and_survives_a_bad_dataset(tmp_path, monkeypatch):
    table = simulated.frame().rename(columns={"alarm": "label"})
    for split, rows in zip(("train", "valid", "test"), np.split(table.index, [10_000, 14_000]), strict=True):
        for name, part in {"more/pumps": table.loc[rows], "unlabelled": table.loc[rows].drop(columns="label")}.items():
            (tmp_path / "data" / name / split).mkdir(parents=True)
            part.to_parquet(tmp_path / "data" / name / split / "simulated.parquet")
    protocol, shown = Protocol(seeds=2, windows=("pumps=100",), overrides=simulated.TINY["fast"] | {"epochs": 6}), []
    for _ in range(2):
        with pytest.raises(InputError, match=r"1 dataset.*unlabelled.*no column 'label'"):
            conduct_suite(Source(data=str(tmp_path / "data")), protocol, tmp_path, shown.append)
        monkeypatch.setattr(run, "run_job", None)
    seeds, share = pd.read_csv(tmp_path / "suite_seeds.csv"), table.label[14_000:].mean()
    assert (
        shown[0] == shown[1]
        and f"| pumps (simulated) | 100 | {seeds.f1.mean():.3f} ±" in shown[0]
        and "2 of 2" in shown[0]
    )
    assert (seeds.f1 > 0.85).all() and seeds.f1_floor[0] == pytest.approx(2 * share / (1 + share))

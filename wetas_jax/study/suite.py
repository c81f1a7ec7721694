"""Runs the default over every dataset in a folder, and writes one table."""

import dataclasses
import json
import logging
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.base.output import write_text
from wetas_jax.base.paths import existing
from wetas_jax.data.files.frames import TABLE_SUFFIXES
from wetas_jax.data.loading import PUBLISHED
from wetas_jax.data.source import Source
from wetas_jax.methods import make_config
from wetas_jax.runs import run, workdir
from wetas_jax.study import markdown
from wetas_jax.study.plans import Protocol

_LOG = logging.getLogger(__name__)
_PUBLISHED_WINDOWS = {"pvc": "600", "daphnet": "480", "occupancy": "180", "skab": "200", "smap": "500"}
_SECONDS = "seconds.json"


def conduct_suite(source: Source, protocol: Protocol, folder: Path | None, show: Callable[[str], None]) -> None:
    """A run that fails does not stop the others, and raises InputError at the end."""
    sources, folder, failures = datasets(source, protocol), folder or Path("runs", "suite"), []
    _LOG.info("workdir: %s", folder)
    configs = [make_config("fast", seed=seed, **protocol.overrides) for seed in range(protocol.seeds)]
    mine, lines = [(name, one.seed) for name in protocol.rows or sources for one in configs][protocol.share()], []
    for name, one in sources.items():
        try:
            dataset = run.read(one)
            for config in configs:
                start, job = time.monotonic(), run.make_job(dataset, config)
                settings = run.settings_of(one, job, run.fingerprint(job)) | {"point_labels": run.truth_digest(dataset)}
                place = folder / "runs" / f"{dataset.slug}-seed{config.seed}-{workdir.identity(settings)[:10]}"
                if protocol.train and (name, config.seed) in mine and not (place / "metrics.json").exists():
                    _LOG.info("%s, seed %d (%s)", name, config.seed, place.name)
                    _train(job, settings, place, start)
                if (place / "metrics.json").exists():
                    lines.append({"dataset": name + " (simulated)" * dataset.simulated} | _figures(place))
        except InputError as error:
            _LOG.warning("%s", error)
            failures.append(f"{name}: {error}")
    if lines:
        with filelock.FileLock(folder / ".lock"):
            write_text(folder / "suite_seeds.csv", pd.DataFrame(lines).to_csv(index=False, lineterminator="\n"))
            write_text(folder / "suite.md", text := _document(pd.DataFrame(lines), protocol))
        show(text)
    if failures or not lines:
        raise InputError(
            f"{len(failures)} dataset(s) failed. The first was {failures[0]}"
            if failures
            else f"No run has finished in {folder}."
        )


def datasets(source: Source, protocol: Protocol) -> dict[str, Source]:
    """By name. A window comes from --windows, --window, the published table or the dataset, or else is chosen."""
    if not source.data:
        raise InputError("Pass --data, the folder that holds the suite's datasets.")
    root, found = existing(source.data).resolve(), {}
    windows = dict(entry.partition("=")[::2] for entry in protocol.windows)
    for path in _folders(root):
        name = path.name if path.name not in found else path.relative_to(root).as_posix()
        labelling: dict[str, Any] = {"label_column": source.label_column or "label"}
        if name in PUBLISHED and not (path / "valid").is_dir():
            labelling = {"dataset": name, "label_column": None}
        window = windows.pop(name, None) or source.window or _PUBLISHED_WINDOWS.get(name)
        found[name] = dataclasses.replace(source, data=str(path), window=window, **labelling)
    if not found:
        raise InputError(f"{source.data} holds no dataset: a folder with tables in its train, valid and test folders.")
    if unknown := sorted({*windows, *protocol.rows} - found.keys()):
        raise InputError(f"There is no dataset {unknown[0]!r}. The datasets are {', '.join(found)}.")
    return found


def _folders(root: Path) -> Iterator[Path]:
    for folder, subfolders, _ in os.walk(root, followlinks=True):
        subfolders.sort()
        path = Path(folder)
        if path.name in PUBLISHED or {"train", "valid", "test"} <= set(subfolders):
            subfolders.clear()
            if path.name in PUBLISHED or any({*file.suffixes} & {*TABLE_SUFFIXES} for file in path.glob("train/**/*")):
                yield path


def _train(job: run.Job, settings: dict[str, Any], place: Path, start: float) -> None:
    def _note_time(place: Path, outcome: run.Outcome) -> None:
        workdir.write_json(place / _SECONDS, {"seconds": round(time.monotonic() - start, 1)})

    try:
        run.run_job(job, settings, place, _note_time)
    except workdir.BusyError:
        _LOG.info("Another job has it.")


def _figures(place: Path) -> dict[str, Any]:
    config = workdir.read_config(place)
    metrics, timing = (json.loads((place / name).read_text(encoding="utf-8")) for name in ("metrics.json", _SECONDS))
    return {
        "seed": config["seed"],
        "window": config["window"],
        "f1": metrics["test"]["f1"],
        "f1_floor": metrics["test"]["f1_floor"],
        "valid_f1": metrics["valid"]["f1"],
        "valid_f1_best_oracle": metrics["valid"]["f1_best_oracle"],
        "reliable": metrics["reliable"],
        "model": config.get("members") or config["inputs"],
        **timing,
    }


def _document(runs: pd.DataFrame, protocol: Protocol) -> str:
    figures = ["f1", "f1_floor", "valid_f1", "valid_f1_best_oracle"]
    groups = runs.astype(dict.fromkeys(figures, float)).groupby("dataset", sort=False)
    means = groups[figures].mean()
    lines = [["Dataset", "Window", "Test F1", "Marking everything", "Validation F1", "At its best threshold (oracle)"]]
    lines[0] += ["Reliable", "Chosen model", "Seconds"]
    for name, one in groups:
        cells = [f"{value:.3f}" for value in means.loc[str(name)]]
        cells[0] += f" ± {one.f1.std():.3f}" * (len(one) > 1)
        usual = one.model.mode()[0].replace("+", " + ")
        facts = [f"{one.reliable.sum()} of {len(one)}", usual, f"{one.seconds.max():.0f}"]
        lines.append([markdown.escaped(str(name)), str(one.window.iloc[0]), *cells, *facts])
    lines.append(["Mean", "", *(f"{value:.3f}" for value in means.mean()), "", "", ""])
    flags = "".join(f" --{name}={value}" for name, value in protocol.overrides.items())
    return (
        f"# Suite\n\n{markdown.grid(lines)}\n\n"
        f"- Point F1 of `--preset=fast{flags}`, as mean ± sample deviation over the finished seeds. "
        "Nothing is point-adjusted.\n"
        "- The model is the one that most seeds chose. The time is the slowest seed's, without reading the files.\n"
    )

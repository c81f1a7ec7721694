"""Trains the fast preset on every dataset in a folder, with complete or imperfect labels, and writes one table."""

import dataclasses
import itertools
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.base.output import write_text
from wetas_jax.base.paths import existing
from wetas_jax.data.formats.registry import TABLE_SUFFIXES
from wetas_jax.data.loading import PUBLISHED
from wetas_jax.data.source import Source
from wetas_jax.runs.workdir import write_csv
from wetas_jax.study import lists, tables
from wetas_jax.study.conditions import COMPLETE, CONDITIONS, LISTS, Trials, figures
from wetas_jax.study.plans import Protocol

_LOG = logging.getLogger(__name__)
_PUBLISHED_WINDOWS = {
    **{"smd_recut": "720", "pvc": "600", "daphnet": "480", "occupancy": "180", "skab": "200", "smap": "500"},
    **{"kpi": "100", "cloud": "48", "nab": "800", "asd": "144", "msl": "300", "batadal": "120"},
    **{"gecco": "180", "redd": "200", "hapt": "500", "lund": "100", "finch": "50"},
    **{"wsd": "100", "jumpstarter": "288", "river": "48", "wells": "120", "driving": "250", "quakes": "600"},
    **{"spindles": "250", "qtdb": "80", "pvc_b": "600", "ghl_level": "500"},
}


def conduct_suite(
    table: str, source: Source, protocol: Protocol, folder: Path | None, show: Callable[[str], None]
) -> None:
    """Trains the missing runs of the table "suite", "labels" or "lists", writes it, and passes its Markdown to `show`.

    A dataset that fails does not stop the others. An InputError names it after the table is written.
    """
    sources, folder, failures = datasets(source, protocol), folder or Path("runs", "suite"), []
    _LOG.info("The runs and the table go to %s.", folder)
    conditions = {"suite": (COMPLETE,), "labels": CONDITIONS, "lists": LISTS}[table]
    seeds, places = range(protocol.seeds), dict[tuple, Path]()
    mine = [(name, seed) for name in protocol.rows or sources for seed in seeds][protocol.share()]
    for name, one in sources.items():
        try:
            trials = Trials(one, protocol.overrides, folder)
            title = name + " (simulated)" * trials.dataset.simulated
            places |= {(title, one.key, seed): trials.place(one, seed) for one in conditions for seed in seeds}
            for condition, seed in itertools.product(conditions, seeds):
                if protocol.train and (name, seed) in mine:
                    trials.train(condition, seed)
        except InputError as error:
            _LOG.warning("%s", error)
            failures.append(f"{name}: {error}")
    # The results are read after all training, so that the table includes what other jobs have finished meanwhile.
    found = {key: (lists.figures if table == "lists" else figures)(place) for key, place in places.items()}
    if lines := [{"dataset": name, "labels": key} | one for (name, key, _), one in found.items() if one]:
        runs = pd.DataFrame(lines)
        if table == "suite":
            text = _document(runs, protocol)
        else:
            text = lists.document(runs) if table == "lists" else _labels_document(runs)
        with filelock.FileLock(folder / ".lock"):
            write_csv(folder / f"{table}_seeds.csv", runs)
            write_text(folder / f"{table}.md", text)
        show(text)
    if failures or not lines:
        raise InputError(
            f"{len(failures)} dataset(s) failed. The first was {failures[0]}"
            if failures
            else f"No run has finished in {folder}."
        )


def datasets(source: Source, protocol: Protocol) -> dict[str, Source]:
    """Returns the datasets under --data, by name.

    A dataset's window comes from --windows, or else from --window, or else from `_PUBLISHED_WINDOWS`. Without any of
    these, it is settled as in `wetas train`.
    """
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
        raise InputError(
            f"{source.data} holds no dataset. A dataset is a folder with tables in train/, valid/ and test/."
        )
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


def _labels_document(runs: pd.DataFrame) -> str:
    runs = runs.astype({"f1": float, "unlisted_share": float})
    names, lines = list(runs.dataset.unique()), []
    for condition in CONDITIONS:
        own = runs[runs.labels == condition.key].groupby("dataset").f1
        means, seeds = own.mean().reindex(names), own.size().reindex(names, fill_value=0)
        cells = ["" if pd.isna(value) else f"{value:.3f}" for value in (*means, means.mean(skipna=False))]
        lines.append([condition.title, *cells, " to ".join(map(str, dict.fromkeys([seeds.min(), seeds.max()])))])
    for condition in (one for one in CONDITIONS if one.settings.get("incomplete_labels")):
        shares = runs[runs.labels == condition.key].groupby("dataset").unlisted_share.mean().reindex(names)
        cells = ["" if pd.isna(share) else f"{share:.0%}" for share in (*shares, shares.mean(skipna=False))]
        lines.append([f"Estimated share of unlisted incidents (truly {1 - condition.listed:.0%})", *cells, ""])
    return (
        f"# Labels\n\n{tables.grid([['Labels', *map(tables.escaped, names), 'Mean', 'Seeds'], *lines])}\n\n"
        "- The figures are test point F1, as the mean over the finished seeds. Nothing is point-adjusted.\n"
        "- Missing labels and reviews are simulated from the labels of the training and validation splits.\n"
    )


def _document(runs: pd.DataFrame, protocol: Protocol) -> str:
    columns = ["f1", "f1_floor", "event_f1", "valid_f1", "valid_f1_best_oracle"]
    groups = runs.astype(dict.fromkeys(columns, float)).groupby("dataset", sort=False)
    means = groups[columns].mean()
    lines = [["Dataset", "Window", "Test F1", "Marking everything", "Test event F1", "Validation F1"]]
    lines[0] += ["Validation F1 at the best level (oracle)", "Reliable", "Leading network", "Seconds"]
    for name, one in groups:
        cells = [f"{value:.3f}" for value in means.loc[str(name)]]
        cells[0] += f" ± {one.f1.std():.3f}" * (len(one) > 1)
        usual = one.model.mode()[0].replace("+", " + ")
        facts = [f"{one.reliable.sum()} of {len(one)}", usual, f"{one.seconds.max():.0f}"]
        lines.append([tables.escaped(str(name)), str(one.window.iloc[0]), *cells, *facts])
    lines.append(["Mean", "", *(f"{value:.3f}" for value in means.mean()), "", "", ""])
    flags = "".join(f" --{name}={value}" for name, value in protocol.overrides.items())
    return (
        f"# Suite\n\n{tables.grid(lines)}\n\n"
        f"- The figures are those of `--preset=fast{flags}`, as the mean ± sample deviation over the finished seeds. "
        "F1 counts points unless a column says events. Nothing is point-adjusted.\n"
        "- The leading network is the one that most seeds gave the largest weight.\n"
        "- The time is the slowest seed's, without reading the files.\n"
    )

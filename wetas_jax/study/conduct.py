"""Trains the runs that a table still lacks, and writes the table and its figures from those that have finished."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import filelock
import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.base.output import replacing, write_text
from wetas_jax.base.settings import defaults
from wetas_jax.data.datasets.smd_checksums import CHECKSUMS
from wetas_jax.data.loading import PUBLISHED
from wetas_jax.data.series import Dataset
from wetas_jax.data.source import Source
from wetas_jax.methods import METHODS, learner_of
from wetas_jax.methods.baselines.detectors import DETECTORS, DetectorConfig
from wetas_jax.runs import run
from wetas_jax.runs.workdir import BusyError, write_csv
from wetas_jax.study import detection, figures, plans, tables
from wetas_jax.study.plans import GRID, WETAS, Protocol, Row, settings_name
from wetas_jax.study.runs import Planned, Runs
from wetas_jax.training.settings import Config

_LOG = logging.getLogger(__name__)
_MOST_EPOCHS = 8  # The figure of the scores during training shows at most this many epochs.


@dataclasses.dataclass(frozen=True)
class Study:
    """One table to produce, with its dataset, its rows and their runs."""

    table: str
    protocol: Protocol
    dataset: Dataset
    name: str | None  # The name of the dataset, if it was asked for by name.
    rows: list[Row]
    runs: Runs

    def configs(self, row: Row) -> list[Config]:
        """Returns the row's training settings for each seed."""
        name = settings_name(self.table, self.name)
        return [self.protocol.config(row, name, seed) for seed in range(self.protocol.seeds)]

    def planned(self, row: Row) -> Sequence[Planned]:
        """Returns the row's runs, one for each seed. A frame-level detector takes none of the training settings."""
        if row.key in DETECTORS:
            return [DetectorConfig(row.key, seed) for seed in range(self.protocol.seeds)]
        return self.configs(row)


def write(study: Study, folder: Path) -> str:
    """Writes the table as Markdown and CSV, with its figures, and returns the Markdown."""
    finished = {row.key: [c for c in study.planned(row) if study.runs.finished(c)] for row in study.rows}
    seeds = tables.per_seed({(key, c.seed): study.runs.metrics(c) for key, runs in finished.items() for c in runs})
    done = {key: [c for c in runs if isinstance(c, Config)] for key, runs in finished.items()}
    lines = tables.summarise(seeds, list(done), None if study.dataset.simulated else study.name)
    settings = [study.configs(row)[0] for row in study.rows]
    lines.insert(0, "title", [row.title for row in study.rows])
    if study.table == "sweep":
        lines = lines.assign(**{name: [getattr(config, name) for config in settings] for name in GRID})
    for name, table in {study.table: lines.reset_index(), f"{study.table}_seeds": seeds}.items():
        write_csv(folder / f"{name}.csv", table.assign(simulated=study.dataset.simulated), "%.6g")
    title = _title(study)
    for name, picture in _figures(study, title, done, lines):
        with replacing(folder / f"{name}.png") as partial:
            partial.write_bytes(picture)
    point_level = [learner_of(config).headline == "f1_best_oracle" for config in settings]
    remarks = list(_remarks(study, lines.paper_f1.notna().any()))
    if study.table == "ablation":
        remarks += _diagnoses(study, done)
    text = tables.document(study.table, title, lines.assign(point_level=point_level), study.protocol.seeds, remarks)
    write_text(folder / f"{study.table}.md", text)
    return text


def _title(study: Study) -> str:
    if study.dataset.simulated:
        return f"{study.dataset.name} (simulated)"
    if _is_part_of_smd(study):
        return f"SMD-{len(study.dataset.splits['test'])}"
    return study.name.upper() if study.name in ("emg", "ghl", "smd") else study.dataset.name


def _is_part_of_smd(study: Study) -> bool:
    return study.name == "smd" and len(study.dataset.splits["test"]) != len(CHECKSUMS)


def _remarks(study: Study, beside_paper: bool) -> Iterator[str]:
    flags = [
        f"--size={study.protocol.size}",
        *(f"--{name}={value}" for name, value in study.protocol.overrides.items()),
    ]
    yield f"The runs were trained with `{' '.join(flags)}`."
    if study.table == "video":
        features = study.dataset.reading.video_features
        origin = f"of `--video_features={features}`" if features else "of the given files"
        yield f"Every method reads the same {len(study.dataset.columns)} channels {origin}."
        yield (
            "DeepMIL and WETAS learn from window labels and, except for the fast preset, have the paper's settings for "
            "Subway. The four detectors choose a few settings by validation AUROC, which flatters them in that column."
        )
        if beside_paper:
            yield "The paper's figures come from other features and another split, and its detectors read the pixels."
    if beside_paper and _is_part_of_smd(study):
        yield f"The paper's figures are for all {len(CHECKSUMS)} machines, and are not comparable."


def _diagnoses(study: Study, done: dict[str, list[Config]]) -> Iterator[str]:
    """Yields notes on the hinge and the logits of two rows: WETAS, and WETAS with all-zero negative labels."""
    for row in (row for row in study.rows if row.key in (WETAS.key, "zero_negative")):
        if records := [one for config in done[row.key] if (one := study.runs.hinge(config)) is not None]:
            last = pd.concat([one.tail(1) for one in records]).mean()
            yield (
                f"{row.title}: late in training the hinge is active on {last.active_anomalous:.0%} of the anomalous "
                f"windows and {last.active_normal:.0%} of the normal ones. The alignment loss then gives "
                f"{last.gradient_share:.0%} of the gradient. Each run's `hinge.csv` has the earlier epochs too."
            )
        if levels := [one for config in done[row.key] if (one := study.runs.level(config))]:
            medians = ", ".join(f"{one['median_logit']:.1f}" for one in levels)
            yield (
                f"{row.title}: by seed, the median logit of anomalous validation windows is {medians}. Adding to all "
                "logits the constant that best suits the validation point labels would give a test F1 of "
                f"{', '.join(format(one['shifted_f1'], '.3f') for one in levels)}."
            )


def _figures(
    study: Study, title: str, done: dict[str, list[Config]], lines: pd.DataFrame
) -> Iterator[tuple[str, bytes]]:
    runs, columns = study.runs, study.dataset.columns
    if not (wetas := done[WETAS.key]):
        return
    if study.table == "sweep":
        yield "sensitivity", figures.sensitivity(title, lines)
    elif study.table == "main":
        yield "learning_curves", figures.learning_curves(title, [runs.history(config) for config in wetas])
        seed = wetas[0].seed
        methods = {row.title: runs.trace(c) for row in study.rows for c in done[row.key] if c.seed == seed}
        heading = f"{title}: point scores and segments, as each method marks them (seed {seed})"
        yield "methods", figures.traces(heading, runs.excerpt, columns, methods)
        epochs = list(runs.traces_by_epoch(wetas[0]).items())
        shown = np.linspace(0, len(epochs) - 1, min(len(epochs), _MOST_EPOCHS)).round().astype(int)
        stages = {f"epoch {epochs[index][0]}": epochs[index][1] for index in shown}
        heading = f"{title}: point scores and segments of WETAS as training proceeds (seed {seed})"
        yield "training", figures.traces(heading, runs.excerpt, columns, stages)


def conduct(table: str, source: Source, protocol: Protocol, folder: Path | None, show: Callable[[str], None]) -> None:
    """Trains a table's missing runs, writes the table to `folder`, and passes its Markdown to `show`.

    A run that fails does not stop the others. An InputError names it after the table is written.
    """
    if idle := [
        flag
        for flag in protocol.overrides
        if not any(flag in defaults(m.config) for m in METHODS if m.preset == "paper")
    ]:
        raise InputError(f"--{idle[0]} belongs to the fast preset, so only the tables suite and labels take it.")
    if table == "video" and source.name in ("ghl_sim", *PUBLISHED):
        raise InputError("The video table needs clips. Pass --data and --labels, or --dataset=subway.")
    name = settings_name(table, source.name)
    rows, reference = plans.rows(table, protocol, name), protocol.config(WETAS, name)
    for row in rows:  # Refuses a bad setting before anything is read.
        protocol.config(row, name)
    dataset = run.read(source)
    if not dataset.splits["test"]:
        raise InputError("The experiments need a test split. Give --shares a third share above 0.")
    if table == "video":
        detection.require_frame_labels(dataset)
    folder = folder or Path("runs", f"{dataset.slug}-experiments")
    _LOG.info("The runs and the table go to %s.", folder)
    try:
        (folder / "runs").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {folder} as --workdir: {error.strerror}.") from error
    study = Study(table, protocol, dataset, source.name, rows, Runs(source, dataset, reference, folder / "runs"))
    failures = _train(study) if protocol.train else []
    with filelock.FileLock(folder / ".lock"):  # The job that finishes last must also write last.
        show(write(_with_finished_rows(study), folder))
    if failures:
        raise InputError(f"{len(failures)} run(s) failed and are missing from the table. The first was {failures[0]}")


def _with_finished_rows(study: Study) -> Study:
    """Returns the study with every row added that has results. --rows limits only what is trained, not the table."""

    def _has_results(row: Row) -> bool:
        try:
            return any(map(study.runs.finished, study.planned(row)))
        except InputError:  # One of the flags does not suit this row, so the row has no runs.
            return False

    every = plans.every_row(study.table, study.protocol, study.name)
    return dataclasses.replace(study, rows=[row for row in every if row in study.rows or _has_results(row)])


def _train(study: Study) -> list[str]:
    """Trains this job's share of the unfinished runs, and returns a message for each that failed.

    WETAS comes first, since every other row is compared with it.
    """
    rows = sorted(study.rows, key=lambda row: (row != WETAS, "segmentation" in row.changes))
    wanted: dict[Path, tuple[str, Planned]] = {}
    for row in rows:
        for config in study.planned(row):
            wanted.setdefault(study.runs.folder(config), (f"{row.key}, seed {config.seed}", config))
    share, failures = list(wanted.items())[study.protocol.share()], []
    for number, (folder, (label, config)) in enumerate(share, 1):
        if study.runs.finished(config):
            continue
        _LOG.info("Run %d of %d: %s (%s)", number, len(share), label, folder.name)
        try:
            study.runs.train(config)
        except BusyError:
            _LOG.info("This run is skipped, because another job is training it.")
        except InputError as error:
            _LOG.warning("%s", error)
            failures.append(f"{label}: {error}")
    return failures

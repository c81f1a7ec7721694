"""The rows of each table, and the settings that each row trains with."""

import dataclasses
import itertools
import re
from typing import Any, NamedTuple

from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import defaults, setting
from wetas_jax.methods import METHODS, find, make_config
from wetas_jax.methods.baselines.detectors import DETECTORS
from wetas_jax.methods.baselines.settings import UnsupervisedConfig
from wetas_jax.training.settings import Config

TABLES = ("main", "ablation", "sweep", "video", "suite", "labels", "lists", "scans", "kinds")
GRID: dict[str, tuple[float, ...]] = {
    "label_length": (4, 8, 12, 16),
    "threshold": (0.1, 0.3, 0.5, 0.7),
    "margin": (0.1, 0.5, 1.0, 2.0),
}
SYMBOLS = {"label_length": "L", "threshold": "tau", "margin": "beta"}
# The rows and the seeds decide these settings, so `wetas experiments` has no flags for them.
SET_BY_ROWS: tuple[str, ...] = (
    "preset",
    "method",
    "seed",
    "segments",
    "normal_only",
    "backbone",
    "segmentation",
    "negative_label",
    "fit_level",
)

_SMALL_DICNN = {"hidden_size": 32, "output_size": 32, "learning_rate": 1e-3, "epochs": 50}
_SMALL_RECURRENT = {"hidden_size": 64, "context_stride": 128, "epochs": 12}
_SMALL: dict[str, dict[str, Any]] = {
    "wetas": _SMALL_DICNN,
    "deepmil": _SMALL_DICNN,
    "donut": {"context_stride": 64, "epochs": 15},
    "lstm_vae": _SMALL_RECURRENT,
    "lstm_ndt": _SMALL_RECURRENT,
    "omni_anomaly": _SMALL_RECURRENT | {"epochs": 10},
}


class Row(NamedTuple):
    """One line of a table: a method, or a variant of WETAS."""

    key: str  # The row's name in --rows, in the CSV files and in paper_figures.csv.
    title: str
    changes: dict[str, Any]  # The settings in which the row differs from the paper's WETAS.


WETAS = Row("wetas", "WETAS", {})
_FAST = Row("fast", "WETAS, fast preset", {"preset": "fast"})
_DEEPMIL = tuple(Row(f"deepmil-{n}", f"DeepMIL-{n}", {"method": "deepmil", "segments": n}) for n in (4, 8, 16))
_VIDEO = (*(Row(key, detector.title, {}) for key, detector in DETECTORS.items()), *_DEEPMIL, WETAS, _FAST)
_ABLATION = (
    Row("lstm", "LSTM backbone", {"backbone": "lstm"}),
    Row("neither", "No alignment loss, no DTW segmentation", {"alignment_weight": 0, "segmentation": "threshold"}),
    Row("no_dtw", "No DTW segmentation", {"segmentation": "threshold"}),
    Row("no_alignment", "No alignment loss", {"alignment_weight": 0}),
    Row("avg_pooling", "Average pooling", {"pooling": "avg"}),
    Row("random_negative", "Random negative labels", {"negative_label": "random"}),
    Row("zero_negative", "All-zero negative labels, as in the authors' code", {"negative_label": "zeros"}),
    WETAS,
)


@dataclasses.dataclass(frozen=True)
class Protocol:
    """The flags of `wetas experiments` that say which runs to train. `overrides` holds the training flags."""

    seeds: int = setting(5, "How many times each row is trained, with the seeds 0, 1, 2 and so on. Default: 5.")
    size: str = setting(
        "full",
        "The size of the runs. full, the default, keeps each method's own settings. "
        "small uses narrower networks and fewer epochs, which suits a CPU.",
        choices=("full", "small"),
    )
    rows: tuple[str, ...] = setting(
        (),
        "The rows to train, such as donut++,deepmil-4. WETAS is always trained too. In the table main, the row fast "
        "adds the fast preset. For the tables suite and labels, name datasets instead.",
    )
    windows: tuple[str, ...] = setting(
        (), "For the tables suite and labels, the window length of each named dataset, such as pumps=600,fans=1h."
    )
    search: str = setting(
        "grid",
        "How the table sweep varies the settings. grid, the default, tries every combination. "
        "one_at_a_time changes one setting at a time, and keeps the dataset's values for the others.",
        choices=("grid", "one_at_a_time"),
    )
    job: str = setting("1/1", "Divides the runs among jobs that work side by side: K/N trains the Kth of N shares.")
    train: bool = setting(
        True, "Whether to train the missing runs. --notrain writes the table and figures from the finished ones."
    )
    overrides: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 1 <= self.seeds <= 1000:
            raise InputError(f"seeds is {self.seeds}; use a number from 1 to 1000.")
        self.share()

    def share(self) -> slice:
        """Returns the slice of the list of runs that this job trains."""
        parts = re.fullmatch(r"(\d+)/(\d+)", self.job)
        if not parts or not 1 <= int(parts[1]) <= int(parts[2]):
            raise InputError(f"job is {self.job!r}; use K/N with K from 1 to N, such as 2/4.")
        return slice(int(parts[1]) - 1, None, int(parts[2]))

    def config(self, row: Row, dataset: str | None, seed: int = 0) -> Config:
        """Returns the training settings of a row.

        The row's own settings overrule the flags, and the flags overrule --size. The fast preset ignores --size, and
        takes only the flags --dtw_backend, --scaling and --epochs.
        """
        method = row.changes.get("method", "wetas")
        flags = {name: value for name, value in self.overrides.items() if name in defaults(find(method).config)}
        if row == _FAST:
            settings = {name: value for name, value in flags.items() if name in ("dtw_backend", "scaling", "epochs")}
        else:
            settings = {"preset": "paper"} | (_small(method, dataset) if self.size == "small" else {}) | flags
        return make_config(dataset=dataset, seed=seed, **settings | row.changes)


def settings_name(table: str, dataset: str | None) -> str | None:
    """Returns the dataset whose published settings are used. The video table uses Subway's for any clips."""
    return "subway" if table == "video" else dataset


def every_row(table: str, protocol: Protocol, dataset: str | None) -> list[Row]:
    if table == "sweep":
        return _sweep(protocol.config(WETAS, dataset), protocol.search)
    return _main() if table == "main" else list(_VIDEO if table == "video" else _ABLATION)


def rows(table: str, protocol: Protocol, dataset: str | None) -> list[Row]:
    """Returns the rows that --rows names, with WETAS, or else the table's default rows."""
    every = every_row(table, protocol, dataset)
    if not protocol.rows:
        return [row for row in every if row != _FAST or table == "video"]
    wanted, known = {key.strip().lower() for key in protocol.rows}, [row.key for row in every]
    if unknown := sorted(wanted - set(known)):
        raise InputError(f"{table} has no row {unknown[0]!r}. Its rows are {', '.join(known)}.")
    return [row for row in every if row.key in wanted or row == WETAS]


def _small(method: str, dataset: str | None) -> dict[str, Any]:
    # On EMG, WETAS is slow to leave its first plateau.
    return _SMALL.get(method, {}) | ({"learning_rate": 3e-3} if (method, dataset) == ("wetas", "emg") else {})


def _main() -> list[Row]:
    """Returns the rows of the main table in the paper's order. A baseline that the paper lacks gets a row too."""
    unsupervised = [one for one in METHODS if issubclass(one.config, UnsupervisedConfig)]
    others = [one for one in METHODS if one not in unsupervised and one.name not in ("wetas", "deepmil")]
    return [
        *(Row(one.name, one.title, {"method": one.name}) for one in unsupervised),
        *(Row(f"{one.name}++", f"{one.title}++", {"method": one.name, "normal_only": True}) for one in unsupervised),
        *_DEEPMIL,
        *(Row(one.name, one.title, {"method": one.name}) for one in others),
        WETAS,
        _FAST,
    ]


def _sweep(base: Config, search: str) -> list[Row]:
    """Returns the rows of the sweep. The dataset's own settings are always among them, as the row `WETAS`."""
    axes = {name: sorted({*values, getattr(base, name)}) for name, values in GRID.items()}
    found = []
    for point in itertools.product(*axes.values()):
        changes = {name: value for name, value in zip(axes, point, strict=True) if value != getattr(base, name)}
        if search == "grid" or len(changes) <= 1:
            key = "-".join(f"{SYMBOLS[name].lower()}{value:g}" for name, value in changes.items())
            found.append(Row(key, key, changes) if changes else WETAS)
    return found

"""Everything that an interrupted run needs to go on."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from wetas_jax.training.checkpoints import Record
from wetas_jax.training.inputs import Beliefs
from wetas_jax.training.steps import Params

_ARRAYS = ("params", "optimizer", "best_params", "weights", "beliefs")


@dataclasses.dataclass
class State:
    params: Params
    optimizer: Any
    best_params: Params
    weights: np.ndarray  # Each training window's weight. It is 0 while the window's label is not known.
    sums: list[float]  # The totals of each loss and of the weights, over the epoch so far.
    beliefs: Beliefs = dataclasses.field(default_factory=dict)
    step: int = 0  # The steps that are done in this epoch. The epochs that are done are len(history).
    history: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    best_epoch: int = 0  # It counts from 1, and is 0 until the first epoch has ended.
    best_threshold: float = 0.0

    def to_record(self) -> Record:
        header = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name not in _ARRAYS}
        return Record({"state": header}, {name: np.asarray(leaf) for name, leaf in self._named_arrays()})

    def restored(self, record: Record) -> Self:
        """A state of this one's structure with a record's contents. It keeps the arrays that the record lacks."""
        structure = jax.tree.structure(self._arrays())
        arrays = jax.tree.unflatten(structure, [record.arrays.get(name, leaf) for name, leaf in self._named_arrays()])
        return dataclasses.replace(self, **arrays, **record.header["state"])

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _ARRAYS}

    def _named_arrays(self) -> list[tuple[str, Any]]:
        leaves = jax.tree.leaves_with_path(self._arrays())
        return [(jax.tree_util.keystr(path, simple=True, separator="/"), leaf) for path, leaf in leaves]


def progress_of(record: Record) -> tuple[int, int]:
    """The epochs that a saved state has finished, and the steps since."""
    return len(record.header["state"]["history"]), record.header["state"]["step"]


def training_losses(row: dict[str, Any]) -> dict[str, float]:
    """Returns the training losses in one row of the history. Each method names its own."""
    return {name: value for name, value in row.items() if name.endswith("_loss") and name != "valid_loss"}

"""One training job, from a dataset and settings to a model. It touches no files."""

import dataclasses
import functools
import logging
from typing import Self

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.text import listing
from wetas_jax.data.series import SPLITS, Dataset
from wetas_jax.data.splits import sizing, splitting
from wetas_jax.data.splits.windows import Windows
from wetas_jax.training import hosts
from wetas_jax.training.feeding import Feed
from wetas_jax.training.learner import Decision, Inputs, Learner, Scored, Scores
from wetas_jax.training.loop import Loop
from wetas_jax.training.model import Model
from wetas_jax.training.settings import Config
from wetas_jax.training.state import State
from wetas_jax.training.steps import Params, make_steps

_LOG = logging.getLogger(__name__)
_FEWEST_BEFORE_TEST = 3  # A test split is held back only if that leaves this many anomalous windows to train on.


class Job:
    def __init__(self, dataset: Dataset, method: type[Learner], config: Config) -> None:
        if method.cross_validates:
            dataset = _for_cross_validation(dataset)
        else:
            splitting.require_both_classes(dataset.splits, dataset.window)
        self.dataset = dataset = method.prepared(config, dataset)
        self.config = config
        adapted = method.adapted(config, Windows(dataset.splits["train"], dataset.window))
        learner = make_steps(method, adapted, len(dataset.columns), dataset.window).learner
        self.windows = {split: learner.windows(dataset.splits[split]) for split in SPLITS}
        lacking = [split for split in ("train", "valid") if not self.windows[split].normal.any()]
        if len(lacking) > learner.cross_validates:
            raise InputError(
                f"Cannot train: no window of the {lacking[0]} split is known to be normal throughout. "
                "Pass --incomplete_labels to learn from anomalies and unknown rows alone."
            )
        train, valid = self.windows["train"], self.windows["valid"]
        if learner.cross_validates and dataset.undivided:  # Splits that we cut say nothing of later series.
            train, valid = train.joined(valid), learner.windows([])
        self._scaler = learner.fit_scaler(train, valid)
        self.steps = make_steps(method, adapted, len(dataset.columns) + self._scaler.added, dataset.window)
        self.learner = self.steps.learner
        if silent := [dataset.columns[index] for index in np.flatnonzero(np.isinf(self._scaler.pooled.spread))]:
            if len(silent) == len(dataset.columns):
                raise InputError("Every channel is constant in the training data, so there is nothing to learn from.")
            _LOG.info("These channels are constant in the training data, and are ignored: %s.", listing(silent))
        taught, inputs = self._inputs()
        self.feeds = {split: Feed(one, self.steps, config.seed) for split, one in inputs.items()}
        self.loop = Loop(self.steps, Feed(taught, self.steps, config.seed), self.feeds["valid"])
        self._scores: dict[str, tuple[Params, Scores]] = {}  # Each split's latest scores, with their weights.

    def model(self, state: State) -> Model:
        """The final model. Every process must call this together."""
        scored = functools.partial(self.scored, state)
        return self._model(state, *self.learner.conclude(state.best_threshold, scored, state.beliefs))

    def following(self, model: Model) -> Self | None:
        """Returns the job that trains the model to save, or None if that is this job's `model`.

        That job learns from the test split too, and its windows suit the anomalies that `model` found. Data that came
        with its own splits has no such job.
        """
        if (whole := self.dataset.undivided) is None:
            return None
        window = self.dataset.window
        if whole.is_window_open and (found := model.decision.get("anomaly_length")):
            window = sizing.choose_again(whole.series, window, found)
        if window == self.dataset.window and not self.dataset.splits["test"]:
            return None
        dataset = splitting.without_test(self.dataset, window, keeps_validation=not self.learner.cross_validates)
        return type(self)(dataset, type(self.learner), self.config)

    def scored(self, state: State, split: str) -> Scored:
        """Returns the scores of "train" or "valid" under the kept weights. It computes each only once.

        Where a method has networks that did not see a window, those score it.
        """
        if split not in self._scores or self._scores[split][0] is not state.best_params:
            self._scores[split] = state.best_params, self.feeds[split].scores(state.best_params)
        return Scored(self._scores[split][1], self.windows[split])

    def train(self) -> State:
        """Trains to the end, with no checkpoints."""
        self.loop.run(state := self.loop.initial_state())
        return state

    def _inputs(self) -> tuple[Inputs, dict[str, Inputs]]:
        """Returns the inputs from which the updates draw, and those of "train" and of "valid"."""
        learner, train, valid = self.learner, self.windows["train"], self.windows["valid"]
        if not learner.cross_validates:
            taught = learner.inputs(train, self._scaler, "train")
            return taught, {"train": taught, "valid": learner.inputs(valid, self._scaler, "valid")}
        taught = learner.inputs(train.joined(valid), self._scaler, "train")
        return taught, {"train": taught.part(train, 0), "valid": taught.part(valid, len(train))}

    def _model(self, state: State, config: Config, decision: Decision) -> Model:
        """Returns the model with the kept weights. Its settings hold the values found for those that were left open."""
        return Model(
            method=type(self.learner),
            config=dataclasses.replace(
                config, seed=self.config.seed, scaling=self._scaler.kind, epochs=self.loop.epochs
            ),
            columns=self.dataset.columns,
            window=self.dataset.window,
            reading=self.dataset.reading,
            scaler=self._scaler,
            params={name: np.asarray(state.best_params[name]) for name in self.steps.shapes},
            decision=decision,
        )

    def describe(self, title: str) -> None:
        """Logs what is about to be trained. `title` is the method's."""
        data, kind = self.dataset, " (simulated)" * self.dataset.simulated
        _LOG.info(
            "Data: %s%s, with %d channel(s) and windows of %d rows.", data.name, kind, len(data.columns), data.window
        )
        counts = (f"{split} {len(one)} ({len(one.bags)} anomalous)" for split, one in self.windows.items())
        _LOG.info("Windows: %s.", ", ".join(counts))
        _LOG.info("Method: %s.", title)
        _LOG.debug("%s", hosts.describe(self.learner.backend))
        for remark in (
            *self._scaler.notes(data.columns),
            *self.learner.remarks(self.windows["train"], self.windows["valid"]),
        ):
            _LOG.info("%s", remark)


def _for_cross_validation(dataset: Dataset) -> Dataset:
    """Returns the dataset as a method that cross-validates can train on it, or raises InputError.

    Such a method needs no anomaly in any particular split. Where the user's data has too few to spare some for a test,
    all of it is trained on, and cross-validation gives the figures.
    """

    def _windows(*splits: str) -> Windows:
        return Windows([one for split in splits for one in dataset.splits[split]], dataset.window)

    taught, test = _windows("train", "valid"), _windows("test")
    is_scarce = len(taught.bags) < _FEWEST_BEFORE_TEST or taught.labels.all() or not len(test.bags)
    if dataset.undivided and len(test) and is_scarce:
        dataset = splitting.without_test(dataset, dataset.window, keeps_validation=False)
        taught = _windows("train", "valid")
    if not len(taught.bags):
        raise InputError("Cannot train: the data to train on has 0 anomalous windows. Label at least one.")
    if taught.labels.all():
        raise InputError(
            f"Cannot train: all {len(taught)} window(s) are anomalous. "
            "Use a shorter --window, or add data without anomalies."
        )
    if not (dataset.splits["train"] and dataset.splits["valid"]):  # A long incident covers the usual cut.
        *earlier, last = taught.series
        cut = int(splitting.boundaries(last, dataset.window)[-2])
        every = earlier + ([last.cut(0, cut), last.cut(cut, len(last))] if cut else [last])
        dataset = dataclasses.replace(dataset, splits=dataset.splits | {"train": every[:-1], "valid": every[-1:]})
    return dataset

"""The training loop. Each step is a function of the state and the seed alone, so it can stop anywhere."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.evaluation.metrics import judged, overlap, point_truth
from wetas_jax.evaluation.thresholds import best_threshold
from wetas_jax.training.feeding import Feed, OnHost
from wetas_jax.training.learner import Batch, Learner
from wetas_jax.training.programs import Program
from wetas_jax.training.state import State
from wetas_jax.training.steps import Steps


class Loop:
    def __init__(self, steps: Steps[Learner], train: Feed, valid: Feed) -> None:
        self._steps, self._train, self._valid = steps, train, valid
        self._judge = Feed(train.inputs.part(train.windows, 0), steps)  # A part may be scored by the CPU kernel.
        self._config, self._weights = steps.learner.config, steps.learner.weights(train.windows)
        self._weights *= steps.learner.usable(train.windows)
        self.steps_per_epoch = -(-len(self._order(0)) // self._config.batch_size)
        assert self._config.epochs, "a method whose settings leave the epochs open chooses them in `adapted`"
        self.epochs = self._config.epochs
        self._optimizer = steps.learner.optimizer(self.steps_per_epoch * self.epochs)
        self._update = steps.update(self.steps_per_epoch * self.epochs)

    def initial_state(self) -> State:
        params = self._steps.initial_params(self._train.seed)
        optimizer = jax.device_get(Program(jax.jit(self._optimizer.init), is_light=True)(params))
        sums, beliefs = [0.0] * (len(self._steps.learner.loss_names) + 1), self._train.inputs.beliefs(self.epochs)
        return State(
            params=params, optimizer=optimizer, best_params=params, weights=self._weights, sums=sums, beliefs=beliefs
        )

    def prepare(self, state: State) -> None:
        """Starts compiling what `run` will need."""
        batch = self._batch(state, self._order(0), 0)
        if not self.finished(state):
            self._update.prepare(state.params, state.optimizer, batch, np.zeros(jax.local_device_count(), np.float32))
        if not isinstance(self._valid.inputs, OnHost):
            self._steps.score.prepare(state.params, batch._replace(targets=None))

    def finished(self, state: State) -> bool:
        epoch = len(state.history)
        return epoch >= self.epochs or epoch - state.best_epoch >= self._config.patience

    def run(
        self,
        state: State,
        after_step: Callable[[State], None] = lambda state: None,
        wants_to_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        """Advances `state` in place, until training is finished or any process wants to stop."""
        self.prepare(state)
        while not self.finished(state):
            epoch, updates = len(state.history), itertools.chain[Any](self._updates(state, wants_to_stop), [None])
            for (params, optimizer, totals), following in itertools.pairwise(updates):
                # `pairwise` has started the following step, so the devices work while the host records this one.
                *sums, stop = np.asarray(totals).tolist()
                self.require_finite(sum(sums), epoch)
                state.params, state.optimizer, state.step = params, optimizer, state.step + 1
                state.sums = [before + added for before, added in zip(state.sums, sums, strict=True)]
                if state.step == self.steps_per_epoch:
                    self._end_epoch(state)
                after_step(state)
                if stop:
                    jax.block_until_ready(following)  # Its result is dropped, but the other processes take part in it.
                    return

    def _updates(self, state: State, wants_to_stop: Callable[[], bool]) -> Iterator[Any]:
        """Starts each remaining step of the epoch in turn, and yields its parameters, optimizer and totals."""
        order, params, optimizer = self._order(len(state.history)), state.params, state.optimizer
        for step in range(state.step, self.steps_per_epoch):
            batch = self._batch(state, order, step)
            votes = np.full(jax.local_device_count(), wants_to_stop(), np.float32)
            params, optimizer, totals = self._update(params, optimizer, batch, votes)
            yield params, optimizer, totals

    def _order(self, epoch: int) -> np.ndarray:
        rng = np.random.default_rng([self._train.seed, epoch])
        return self._steps.learner.order(self._train.windows, self._weights, rng)

    def _batch(self, state: State, order: np.ndarray, step: int) -> Batch:
        size = self._config.batch_size
        return self._train.batch(
            order[step * size : (step + 1) * size], state.weights, len(state.history), state.beliefs
        )

    def _end_epoch(self, state: State) -> None:
        learner, windows = self._steps.learner, self._valid.windows
        scores = self._valid.scores(state.params)
        self.require_finite(scores.loss.sum(), len(state.history))
        logits = scores.window.mean(1)
        counted = learner.validated(windows, logits)
        loss = float(scores.loss[counted].T.ravel().mean())
        threshold, instance_f1 = best_threshold(*windows.labelled_scores(logits))
        row: dict[str, Any] = {
            "epoch": len(state.history) + 1,
            **{name: total / state.sums[-1] for name, total in zip(learner.loss_names, state.sums, strict=False)},
            "valid_loss": loss,
            "valid_instance_f1": instance_f1,
        }
        if not state.best_epoch or self._rank(row) > self._rank(state.history[state.best_epoch - 1]):
            state.best_epoch, state.best_params, state.best_threshold = row["epoch"], state.params, threshold

        # This figure only informs the reader of history.csv. Nothing is decided on point labels.
        row["valid_f1"] = None
        if (decision := learner.provisional(threshold)) and (truth := point_truth(windows)):
            marked, _ = learner.decide(scores, windows, decision)
            row["valid_f1"] = overlap(np.concatenate(judged(windows, marked)), np.concatenate(truth))["f1"]
        state.history.append(row)
        state.step, state.sums = 0, [0.0] * len(state.sums)
        state.weights = self._next_weights(state, threshold)
        score = functools.partial(self._judge.scores, state.params)
        state.beliefs = self._train.inputs.revised(state.beliefs, len(state.history), self.epochs, score)

    def _rank(self, row: dict[str, Any]) -> tuple[float, float]:
        first = {"f1": row["valid_instance_f1"], "loss": 0.0, "last": row["epoch"]}
        return first[self._config.stopping], -row["valid_loss"]

    def _next_weights(self, state: State, threshold: float) -> np.ndarray:
        """Returns the next epoch's weights. A bag's highest window counts, and so do those above the threshold."""
        windows = self._train.windows
        if not len(doubtful := self._steps.learner.doubtful(windows)):
            return state.weights
        scores = np.full(len(windows), np.inf)
        scores[doubtful] = self._train.scores(state.params, doubtful).window.mean(1)
        chosen = scores >= threshold
        chosen[windows.highest_in_bags(scores)] = True
        return chosen * self._weights

    def require_finite(self, loss: float, epoch: int) -> None:
        if not math.isfinite(loss):
            raise InputError(
                f"The loss is not finite in epoch {epoch + 1}. The likely cause is too large a learning_rate "
                f"({self._config.learning_rate:g}); otherwise look for extreme values in the data. "
                "Checkpoints from before this point are kept."
            )

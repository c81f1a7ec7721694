"""Shows training on stderr: a bar on a terminal, and occasional lines in a log."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console

from wetas_jax.training.state import State, training_losses

_LOG = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 5


@contextlib.contextmanager
def show(epochs: int, steps_per_epoch: int) -> Iterator[Callable[[State], None]]:
    """Yields the function to call after each step."""
    console = Console(stderr=True)
    columns = (
        progress.BarColumn(20),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}"),
    )
    last_line = -float("inf")
    with progress.Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=4) as bar:
        task = bar.add_task("compiling", total=epochs * steps_per_epoch)

        def _update(state: State) -> None:
            nonlocal last_line
            done, text = len(state.history), f"epoch 0/{epochs}"
            if state.history:
                row = state.history[-1]
                loss = sum(training_losses(row).values())
                text = f"epoch {done}/{epochs}  loss {loss:.3f}  validation window F1 {row['valid_instance_f1']:.3f}"
            bar.update(task, completed=done * steps_per_epoch + state.step, description=text)
            due = done == epochs or time.monotonic() - last_line > _SECONDS_BETWEEN_LINES
            if not console.is_terminal and state.step == 0 and due:
                _LOG.info("%s", text)
                last_line = time.monotonic()

        yield _update

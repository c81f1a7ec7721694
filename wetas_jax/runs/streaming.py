"""Says whether a model can follow live data, and how long a stream waits before it opens an alert."""

import math

from wetas_jax import methods
from wetas_jax.methods.fast.references import References
from wetas_jax.training.model import Model

# An alert opens once this share of a window has passed since its segment began. The networks see the newest points
# mirrored in place of their future, which makes a brief change look like a longer one.
PATIENCE = 1 / 6
# A look at a series scores its new rows and gives their events. A series gets this many looks in each window.
LOOKS = 12


def obstacle(model: Model) -> str | None:
    """Returns why a model cannot follow live data and what to train instead, or None if the model can."""
    if not isinstance(model.scaler, References):
        return (
            f"This model ({methods.method_of(model.config).title}) cannot follow live data, because it places its "
            "windows or scales its values by the whole series. Train again with this release's --preset=fast, and "
            "without --method."
        )
    if model.reading.is_prepared:
        return (
            "This model cannot follow live data, because it repeats a named dataset's preparation of whole files. "
            "Train again on the files with --data and --label_column, and use --resample to downsample them."
        )
    if model.reading.spectra:
        return (
            "This model cannot follow live data, because it was trained on the spectra of whole recordings. Use "
            "`wetas predict` on each new recording, or train again on a table of measurements."
        )
    return None


def wait(model: Model) -> int:
    """Returns the number of points from a segment's start to its alert.

    A model that cannot follow live data is taken to run once in each window, on the data so far.
    """
    return model.window if obstacle(model) else math.ceil((PATIENCE + 1 / LOOKS) * model.window)

"""The settings that every method has, and those of a cluster."""

import dataclasses

from wetas_jax.base.settings import checked, setting

BACKENDS = ("auto", "native", "scan", "prefix", "pallas", "cuda")
AS_TRAINED = 0.5  # The sensitivity at which a model marks what training chose.


@dataclasses.dataclass(frozen=True)
class Config:
    """A method's settings extend these. The defaults are the paper's."""

    preset: str = "paper"  # With `method`, the line of the table of methods.
    method: str = "wetas"
    seed: int = setting(0, "Seeds the weights and the order of instances.", high=2**31 - 1)
    epochs: int | None = setting(200, "The most passes over the training instances.", low=1, high=100_000)
    patience: int = setting(50, "Stop after this many epochs without a better validation result.", low=1)
    stopping: str = setting(
        "f1",
        "What picks the epoch to keep: validation instance F1, validation loss, or the last.",
        choices=("f1", "loss", "last"),
    )
    batch_size: int = setting(32, "Instances per update, over all devices.", low=1)
    learning_rate: float = setting(1e-4, "Adam's step size.", low=1e-12)
    hidden_size: int = setting(128, "Channels of the network.", low=1, high=4096)
    scaling: str = setting(
        "train",
        "Statistics that scale a series: of all training data, of its own training part, or of each of its parts.",
        choices=("auto", "train", "series", "part"),
    )
    dtw_backend: str = setting("auto", "The soft-DTW back end.", choices=BACKENDS)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, checked(type(self), field, getattr(self, field.name)))


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    sensitivity: float | None = setting(
        None,
        "From 0 to 1. A higher one catches more and raises more false alarms. "
        "Default: 0.5, as trained, unless the model was saved with another.",
        high=1,
    )

    def __post_init__(self) -> None:
        (field,) = dataclasses.fields(self)
        object.__setattr__(self, field.name, checked(type(self), field, self.sensitivity))


@dataclasses.dataclass(frozen=True)
class Cluster:
    distributed: bool = setting(False, "Join the other processes of a Slurm job or a TPU pod, as JAX detects them.")
    coordinator: str | None = setting(None, "HOST:PORT of process 0, to join processes without detection.")
    num_processes: int | None = setting(None, "With --coordinator: how many processes there are.")
    process_id: int | None = setting(None, "With --coordinator: this process's number, from 0.")
    peer_timeout: int = setting(100, "Seconds of silence after which another process counts as dead.")

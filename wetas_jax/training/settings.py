"""The settings that every method has, and those of a cluster."""

import dataclasses

from wetas_jax.base.settings import checked, setting

BACKENDS = ("auto", "native", "scan", "prefix", "pallas", "cuda")
AS_TRAINED = 0.5  # The sensitivity at which a model marks what training chose.


@dataclasses.dataclass(frozen=True)
class Config:
    """The settings that all methods share. Each method extends them, and the defaults are the paper's."""

    preset: str = "paper"  # Together with `method`, it selects a line of the table of methods.
    method: str = "wetas"
    seed: int = setting(0, "The seed of the initial weights and of the order of the windows.", high=2**31 - 1)
    epochs: int | None = setting(200, "The most passes over the training windows.", low=1, high=100_000)
    patience: int = setting(50, "Stop after this many epochs without a better validation result.", low=1)
    stopping: str = setting(
        "f1",
        "Which epoch to keep: the best by validation window F1, the best by validation loss, or the last.",
        choices=("f1", "loss", "last"),
    )
    batch_size: int = setting(32, "The windows in each update, over all devices.", low=1)
    learning_rate: float = setting(1e-4, "Adam's step size.", low=1e-12)
    hidden_size: int = setting(128, "The width of the network's layers.", low=1, high=4096)
    scaling: str = setting(
        "train",
        "Where a series gets its scale or norm from: all training data (train), its own training part (series), "
        "or each of its parts for itself (part).",
        choices=("auto", "train", "series", "part"),
    )
    dtw_backend: str = setting("auto", "The soft-DTW back end.", choices=BACKENDS)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, checked(type(self), field, getattr(self, field.name)))

    @property
    def design(self) -> str:
        """The name by which a record says which code opens it. A change that breaks stored weights needs another."""
        return self.preset if self.method == "wetas" else self.method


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

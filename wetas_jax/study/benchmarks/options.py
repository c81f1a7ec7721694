"""The benchmarks' flags."""

import dataclasses

from wetas_jax.base.settings import setting

# Each value of --what, with the module whose function `measure_WHAT` runs it.
MODULES = {
    "device": "device",
    "step": "step",
    "predict": "predict",
    "start": "training",
    "report": "predict",
    "scale": "training",
    "ghl": "training",
    "video": "media",
    "sound": "media",
    "kills": "kills",
    "stream": "stream",
    "operation": "operation",
    "alerts": "stream",
    "channels": "channels",
}


@dataclasses.dataclass(frozen=True)
class Options:
    what: str | None = setting(None, "The benchmark to run.", choices=tuple(MODULES))
    json: str | None = setting(None, "A file that gets the figures too. For device, it is written after each part.")
    seconds: float = setting(450.0, "For device: the time limit of the whole trial. Default: 450.")
    small: bool = setting(False, "For device: uses tiny problems, which show that all parts run but not how fast.")
    workdir: str | None = setting(None, "For channels: a run on SMD. For alerts: any run.")
    data: str | None = setting(None, "For channels: SMD's folder, with interpretation_label in it. For alerts: tables.")
    video_features: str | None = setting(None, "For video: the features to time, as in train. Default: flow.")
    against: str | None = setting(
        None, "For predict and start: the Python of another installation, to time beside this one."
    )
    kills: int = setting(
        10, "For kills: how many for each preset. For stream and operation: half as many. Default: 10."
    )

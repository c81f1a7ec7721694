"""The table of methods. Importing it starts no JAX: a learner is imported when it is first needed."""

import pkgutil
from typing import TYPE_CHECKING, Any, NamedTuple

from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import defaults, from_settings
from wetas_jax.methods.baselines import settings as baseline
from wetas_jax.methods.fast.settings import FastConfig, ScanConfig
from wetas_jax.methods.paper.settings import PAPER_SETTINGS, PaperConfig, for_dataset
from wetas_jax.training.settings import Config

if TYPE_CHECKING:
    from wetas_jax.training.learner import Learner

PRESETS = ("paper", "fast")


class Method(NamedTuple):
    """One line of the table of methods."""

    name: str  # The value of --method.
    title: str
    config: type[Config]
    learner: str  # "module:Class". A leading dot stands for this package.
    preset: str = "paper"

    @property
    def design(self) -> str:
        """The `design` of this method's settings."""
        return self.config(preset=self.preset, method=self.name).design

    @property
    def flag(self) -> str:
        """The flag that selects this method."""
        return f"--preset={self.preset}" if self.name == "wetas" else f"--method={self.name}"

    def load(self) -> "type[Learner]":
        return pkgutil.resolve_name(__name__ * self.learner.startswith(".") + self.learner)


METHODS = [
    Method("wetas", "WETAS", PaperConfig, ".paper.learner:PaperLearner"),
    Method("wetas", "WETAS, fast preset", FastConfig, ".fast.learner:FastLearner", "fast"),
    Method("deepmil", "DeepMIL", baseline.DeepMilConfig, ".baselines.deepmil:DeepMil"),
    Method("donut", "Donut", baseline.DonutConfig, ".baselines.donut:Donut"),
    Method("lstm_vae", "LSTM-VAE", baseline.LstmVaeConfig, ".baselines.lstm_vae:LstmVae"),
    Method("lstm_ndt", "LSTM-NDT", baseline.LstmNdtConfig, ".baselines.lstm_ndt:LstmNdt"),
    Method("omni_anomaly", "OmniAnomaly", baseline.OmniAnomalyConfig, ".baselines.omni_anomaly:OmniAnomaly"),
]
# No flag selects this one. `wetas scan` fits it, and it cannot be trained.
SCAN = Method("wetas", "A scan without labels", ScanConfig, ".fast.scanning:ScanLearner", "fast")
# On the paper's datasets, the VAEs see the paper's 128 points at once, whatever their own authors chose.
_PAPERS_CONTEXT = {"context": 128}


def names() -> tuple[str, ...]:
    """Returns the values of --method."""
    return tuple(dict.fromkeys(method.name for method in METHODS))


def find(name: str, preset: str = "paper") -> Method:
    """Returns the line of the table that has this name and preset."""
    if name not in names():
        raise InputError(f"method is {name!r}; use one of {', '.join(names())}.")
    if preset not in PRESETS:
        raise InputError(f"preset is {preset!r}; use one of {', '.join(PRESETS)}.")
    if not (found := [method for method in METHODS if (method.name, method.preset) == (name, preset)]):
        raise InputError(f"{name} has no preset {preset}; leave the preset out.")
    return found[0]


def method_of(config: Config) -> Method:
    return SCAN if isinstance(config, ScanConfig) else find(config.method, config.preset)


def learner_of(config: Config) -> "type[Learner]":
    return method_of(config).load()


def make_config(preset: str | None = None, dataset: str | None = None, **overrides: Any) -> Config:
    """Returns a method's settings for a dataset, with overrides. An override of None keeps the method's default."""
    if unknown := sorted(overrides.keys() - {name for method in METHODS for name in defaults(method.config)}):
        raise InputError(f"Unknown setting {unknown[0]!r}; `wetas train --helpfull` lists the settings.")
    given = {name: value for name, value in overrides.items() if value is not None}
    name = given.get("method", "wetas")
    as_the_paper = dataset in PAPER_SETTINGS and not (
        given.get("incomplete_labels") or given.get("supervision") == "points"
    )
    method = find(name, preset or ("paper" if as_the_paper or name != "wetas" else "fast"))
    for setting in given.keys() - defaults(method.config).keys():
        _refuse_unless_idle(setting, given[setting])
    papers = for_dataset(dataset) if method.preset == "paper" else {}
    if preset is None and method.config is PaperConfig and given.get("segmentation") != "threshold":
        papers = papers | {"fit_level": True}
    if dataset in PAPER_SETTINGS and issubclass(method.config, baseline.VaeConfig):
        papers = _PAPERS_CONTEXT | papers
    return from_settings(method.config, papers | given | {"method": method.name, "preset": method.preset})


def settings_as_given(config: Config) -> dict[str, Any]:
    """Returns the arguments for which `make_config` gives this config.

    The settings of a design that no longer trains would not suit its successor, so only its method and seed are kept.
    """
    usual = defaults(own := method_of(config).config)
    kept = usual if type(config) is own is not ScanConfig else ("method", "seed")
    return {name: value for name in kept if (value := getattr(config, name)) != usual[name]} | {"preset": config.preset}


def _refuse_unless_idle(setting: str, value: Any) -> None:
    """Raises for another method's setting, unless it has its default value.

    The command lines of the paper's authors pass such defaults, and must keep working.
    """
    owners = [method for method in METHODS if setting in defaults(method.config)]
    if not any(defaults(method.config)[setting] == value for method in owners):
        flags = " or ".join(dict.fromkeys(method.flag for method in owners))
        raise InputError(f"{setting} applies only to {flags}. Leave it out, or choose such a method.")

"""The table of methods. Importing it starts no JAX: a learner is imported when it is first needed."""

import dataclasses
import pkgutil
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import defaults
from wetas_jax.methods.baselines import settings as baseline
from wetas_jax.methods.fast.settings import FastConfig
from wetas_jax.methods.former.compact.settings import CompactConfig
from wetas_jax.methods.former.ensemble.settings import EnsembleConfig
from wetas_jax.methods.paper.settings import PAPER_SETTINGS, PaperConfig, for_dataset
from wetas_jax.training.settings import Config

if TYPE_CHECKING:
    from wetas_jax.training.learner import Learner

PRESETS = ("paper", "fast")


class Method(NamedTuple):
    name: str  # --method
    title: str
    config: type[Config]
    learner: str  # "module:Class". A leading dot stands for this package.
    preset: str = "paper"

    @property
    def label(self) -> str:
        """For the names of folders."""
        return self.preset if self.name == "wetas" else self.name

    @property
    def flag(self) -> str:
        return f"--preset={self.preset}" if self.name == "wetas" else f"--method={self.name}"


METHODS = [
    Method("wetas", "WETAS", PaperConfig, ".paper.learner:PaperLearner"),
    Method("wetas", "WETAS, fast preset", FastConfig, ".fast.learner:FastLearner", "fast"),
    Method(
        "wetas",
        "WETAS, fast preset of nine networks",
        EnsembleConfig,
        ".former.ensemble.learner:EnsembleLearner",
        "fast",
    ),
    Method("wetas", "WETAS, fast preset of 0.1.0", CompactConfig, ".former.compact.learner:CompactLearner", "fast"),
    Method("deepmil", "DeepMIL", baseline.DeepMilConfig, ".baselines.deepmil:DeepMil"),
    Method("donut", "Donut", baseline.DonutConfig, ".baselines.donut:Donut"),
    Method("lstm_vae", "LSTM-VAE", baseline.LstmVaeConfig, ".baselines.lstm_vae:LstmVae"),
    Method("lstm_ndt", "LSTM-NDT", baseline.LstmNdtConfig, ".baselines.lstm_ndt:LstmNdt"),
    Method("omni_anomaly", "OmniAnomaly", baseline.OmniAnomalyConfig, ".baselines.omni_anomaly:OmniAnomaly"),
]
# For saved runs alone.
FORMER = [
    Method("donut", "Donut of 0.1.0", baseline.FormerDonutConfig, ".baselines.former.donut:Donut"),
    Method("lstm_ndt", "LSTM-NDT of 0.1.0", baseline.FormerLstmNdtConfig, ".baselines.former.lstm_ndt:LstmNdt"),
    Method(
        "omni_anomaly",
        "OmniAnomaly of 0.1.0",
        baseline.FormerOmniAnomalyConfig,
        ".baselines.former.omni_anomaly:OmniAnomaly",
    ),
]
_PAPERS_CONTEXT = {"context": 128}  # For the VAEs on its time series, whatever their sources have.


def names() -> tuple[str, ...]:
    """Returns the values of --method."""
    _add_methods_of_the_first_recipe()
    return tuple(dict.fromkeys(method.name for method in METHODS))


def find(name: str, preset: str = "paper", given: Collection[str] = (), saved: Collection[str] = ()) -> Method:
    """Where two lines have this name and preset, the one that reads more of the settings, or else the first.

    `given` names the settings of a command, and `saved` all those of a run.
    """
    if name not in names():
        raise InputError(f"method is {name!r}; use one of {', '.join(names())}.")
    if preset not in PRESETS:
        raise InputError(f"preset is {preset!r}; use one of {', '.join(PRESETS)}.")
    if not (found := [method for method in METHODS if (method.name, method.preset) == (name, preset)]):
        raise InputError(f"{name} has no preset {preset}; leave the preset out.")
    if saved and "revision" not in saved:
        found = [method for method in FORMER if method.name == name] or found
    return max(found, key=lambda method: len(defaults(method.config).keys() & {*given, *saved}))


def method_of(config: Config) -> Method:
    return find(config.method, config.preset, saved=vars(config))


def learner_of(config: Config) -> "type[Learner]":
    path = method_of(config).learner
    return pkgutil.resolve_name(__name__ * path.startswith(".") + path)


def make_config(
    preset: str | None = None, dataset: str | None = None, like: Collection[str] = (), **overrides: Any
) -> Config:
    """A method's settings for a dataset, with overrides. None leaves a setting to the method.

    `like` names the settings of a run to resume, which goes on under the preset as it was when the run began.
    """
    _add_methods_of_the_first_recipe()
    if unknown := sorted(overrides.keys() - {name for method in METHODS for name in defaults(method.config)}):
        raise InputError(f"Unknown setting {unknown[0]!r}; docs/training.md lists the settings.")
    given = {name: value for name, value in overrides.items() if value is not None}
    name = given.get("method", "wetas")
    as_the_paper = dataset in PAPER_SETTINGS and not (
        given.get("incomplete_labels") or given.get("supervision") == "points"
    )
    method = find(name, preset or ("paper" if as_the_paper or name != "wetas" else "fast"), given, like)
    for setting in given.keys() - defaults(method.config).keys():
        _refuse_unless_idle(setting, given[setting])
    papers = for_dataset(dataset) if method.preset == "paper" else {}
    if preset is None and method.config is PaperConfig and given.get("segmentation") != "threshold":
        papers = papers | {"fit_level": True}
    if dataset in PAPER_SETTINGS and issubclass(method.config, baseline.VaeConfig):
        papers = _PAPERS_CONTEXT | papers
    return _build(method, papers | given)


def stored_config(stored: Mapping[str, Any]) -> Config:
    """From a config.json or a checkpoint. Formats 1 and 2 hold the other methods' settings too."""
    return _build(find(stored["method"], stored["preset"], saved=stored), stored)


def settings_as_given(config: Config) -> dict[str, Any]:
    """Arguments for which `make_config` gives this config."""
    usual = defaults(type(config))
    shared = defaults(find(config.method, config.preset).config)  # Any other setting selects a former preset.
    given = {name: value for name, value in vars(config).items() if value != usual[name] or name not in shared}
    return given | {"preset": config.preset}


def _add_methods_of_the_first_recipe() -> None:
    """Adds to `METHODS` any method that a user listed in the deprecated `config.BASELINES`."""
    pkgutil.resolve_name("wetas_jax.baselines._table:register")()  # That module imports this one.


def _build(method: Method, settings: Mapping[str, Any]) -> Config:
    own = {field.name: settings[field.name] for field in dataclasses.fields(method.config) if field.name in settings}
    own["method"], own["preset"] = method.name, method.preset
    return method.config(**own)


def _refuse_unless_idle(setting: str, value: Any) -> None:
    """Another method's setting may stand at its default, as on the command lines of the paper's authors."""
    owners = [method for method in METHODS if setting in defaults(method.config)]
    if not any(defaults(method.config)[setting] == value for method in owners):
        flags = " or ".join(dict.fromkeys(method.flag for method in owners))
        raise InputError(f"{setting} applies only to {flags}. Leave it out, or choose that.")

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
    """One line of the table of methods."""

    name: str  # The value of --method.
    title: str
    config: type[Config]
    learner: str  # "module:Class". A leading dot stands for this package.
    preset: str = "paper"

    @property
    def label(self) -> str:
        """The method's part of the name of a run's folder."""
        return self.preset if self.name == "wetas" else self.name

    @property
    def flag(self) -> str:
        """The flag that selects this method."""
        return f"--preset={self.preset}" if self.name == "wetas" else f"--method={self.name}"


METHODS = [
    Method("wetas", "WETAS", PaperConfig, ".paper.learner:PaperLearner"),
    Method("wetas", "WETAS, fast preset", FastConfig, ".fast.learner:FastLearner", "fast"),
    Method(
        "wetas",
        "WETAS, fast preset of the second release",
        EnsembleConfig,
        ".former.ensemble.learner:EnsembleLearner",
        "fast",
    ),
    Method(
        "wetas",
        "WETAS, fast preset of the first release",
        CompactConfig,
        ".former.compact.learner:CompactLearner",
        "fast",
    ),
    Method("deepmil", "DeepMIL", baseline.DeepMilConfig, ".baselines.deepmil:DeepMil"),
    Method("donut", "Donut", baseline.DonutConfig, ".baselines.donut:Donut"),
    Method("lstm_vae", "LSTM-VAE", baseline.LstmVaeConfig, ".baselines.lstm_vae:LstmVae"),
    Method("lstm_ndt", "LSTM-NDT", baseline.LstmNdtConfig, ".baselines.lstm_ndt:LstmNdt"),
    Method("omni_anomaly", "OmniAnomaly", baseline.OmniAnomalyConfig, ".baselines.omni_anomaly:OmniAnomaly"),
]
# The first release's forms of three baselines. They serve only to open and resume the runs that it saved.
FORMER = [
    Method("donut", "Donut of the first release", baseline.FormerDonutConfig, ".baselines.former.donut:Donut"),
    Method(
        "lstm_ndt", "LSTM-NDT of the first release", baseline.FormerLstmNdtConfig, ".baselines.former.lstm_ndt:LstmNdt"
    ),
    Method(
        "omni_anomaly",
        "OmniAnomaly of the first release",
        baseline.FormerOmniAnomalyConfig,
        ".baselines.former.omni_anomaly:OmniAnomaly",
    ),
]
# On the paper's datasets, the VAEs see the paper's 128 points at once, whatever their own authors chose.
_PAPERS_CONTEXT = {"context": 128}


def names() -> tuple[str, ...]:
    """Returns the values of --method."""
    _add_methods_of_the_first_recipe()
    return tuple(dict.fromkeys(method.name for method in METHODS))


def find(name: str, preset: str = "paper", given: Collection[str] = (), saved: Collection[str] = ()) -> Method:
    """Returns the line of the table that has this name and preset.

    Where several lines have them, it returns the one that knows the most of the named settings, and the first in a tie.
    `given` names the settings on a command line, and `saved` names all settings of a saved run.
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
    """Returns a method's settings for a dataset, with overrides. An override of None keeps the method's default.

    `like` names the settings of a run to resume. They select the form of the preset with which that run began.
    """
    _add_methods_of_the_first_recipe()
    if unknown := sorted(overrides.keys() - {name for method in METHODS for name in defaults(method.config)}):
        raise InputError(f"Unknown setting {unknown[0]!r}; `wetas train --helpfull` lists the settings.")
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
    """Rebuilds the config in a config.json or a checkpoint.

    Formats 1 and 2 also hold the settings of the other methods, which are ignored.
    """
    return _build(find(stored["method"], stored["preset"], saved=stored), stored)


def settings_as_given(config: Config) -> dict[str, Any]:
    """Returns the arguments for which `make_config` gives this config."""
    usual = defaults(type(config))
    # A setting that today's preset lacks selects an earlier preset, so it is passed even at its default.
    shared = defaults(find(config.method, config.preset).config)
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
    """Raises for another method's setting, unless it has its default value.

    The command lines of the paper's authors pass such defaults, and must keep working.
    """
    owners = [method for method in METHODS if setting in defaults(method.config)]
    if not any(defaults(method.config)[setting] == value for method in owners):
        flags = " or ".join(dict.fromkeys(method.flag for method in owners))
        raise InputError(f"{setting} applies only to {flags}. Leave it out, or choose such a method.")

"""Turns the lines that a user added to `config.BASELINES` into entries of `methods.METHODS`. It starts no JAX."""

import dataclasses
import functools
from typing import Any

from wetas_jax import config, methods
from wetas_jax.base.settings import defaults, setting, spec
from wetas_jax.methods.baselines.settings import DeepMilConfig, VaeConfig
from wetas_jax.methods.former.compact.settings import CompactConfig
from wetas_jax.methods.paper.settings import PaperConfig
from wetas_jax.training.settings import Config

# The first release had one config for all methods. Each of its settings had the default of the first of these classes
# that has the setting today.
_OWNERS = (PaperConfig, DeepMilConfig, VaeConfig, CompactConfig)


@dataclasses.dataclass(frozen=True)
class RecipeConfig(Config):
    """The base class of the configs that are made from lines of `BASELINES`."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the settings alone, because a class that is made at run time cannot be imported by name."""
        return methods.stored_config, (dataclasses.asdict(self),)


def register() -> None:
    """Brings `methods.METHODS` up to date with `BASELINES`, to which a program may add a line at any time."""
    regular = [method for method in methods.METHODS if not issubclass(method.config, RecipeConfig)]
    taken = {method.name for method in regular}
    added = [_method(name, tuple(own.items())) for name, own in config.BASELINES.items() if name not in taken]
    if regular + added != methods.METHODS:
        methods.METHODS[:] = regular + added


@functools.cache
def _method(name: str, own: tuple[tuple[str, Any], ...]) -> methods.Method:
    """Returns the entry for one line. It is cached because configs of different classes never compare equal."""
    fields = [_field(name, *pair) for pair in own]
    # A method could read any other method's settings, which stood at their defaults and had no flag.
    others = {key: value for owner in reversed(_OWNERS) for key, value in defaults(owner).items()}
    constants = {key: value for key, value in others.items() if key not in defaults(Config)}
    own_config = dataclasses.make_dataclass(
        RecipeConfig.__name__, fields, bases=(RecipeConfig,), namespace=constants, frozen=True
    )
    adapter = "ContextAdapter" if "context" in dict(own) else "Adapter"
    return methods.Method(name, name, own_config, f"{__package__}._adapter:{adapter}")


def _field(method: str, name: str, default: Any) -> tuple[str, Any, Any]:
    """Returns the field for one setting. It takes its type, help and limits from a built-in setting of that name."""
    for owner in _OWNERS:
        if limits := spec(owner, name):
            field = setting(default, limits.help, choices=limits.choices, low=limits.low, high=limits.high)
            return name, owner.__dataclass_fields__[name].type, field
    if type(default) in (bool, int, float, str):
        return name, type(default), setting(default, f"A setting of {method}.", low=-float("inf"))
    return name, Any, dataclasses.field(default=default)

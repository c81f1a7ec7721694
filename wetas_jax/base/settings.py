"""Settings are fields of frozen dataclasses. Each is also a flag."""

import dataclasses
import math
import numbers
import typing
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from wetas_jax.base.errors import InputError

_SettingsT = TypeVar("_SettingsT")


class Spec(NamedTuple):
    help: str
    choices: tuple[str, ...]
    low: float
    high: float


def setting(default: Any, text: str, *, choices: tuple[str, ...] = (), low: float = 0, high: float = math.inf) -> Any:
    return dataclasses.field(default=default, metadata={"spec": Spec(text, choices, low, high)})


def spec(owner: type, name: str) -> Spec | None:
    """Returns a setting's help and limits. A subclass that only changes the default inherits them from its parent."""
    fields = (vars(parent).get("__dataclass_fields__", {}).get(name) for parent in owner.__mro__)
    return next((field.metadata["spec"] for field in fields if field and field.metadata), None)


def defaults(owner: type) -> dict[str, Any]:
    return {field.name: field.default for field in dataclasses.fields(owner)}


def from_settings(owner: type[_SettingsT], settings: Mapping[str, Any]) -> _SettingsT:
    """Builds a dataclass from those of the `settings` that it has."""
    return owner(**{name: settings[name] for name in defaults(owner) if name in settings})


def require_choice(owner: type, name: str, value: Any) -> None:
    if (limits := spec(owner, name)) and limits.choices and value not in limits.choices:
        raise InputError(f"{name} is {value!r}; use one of {', '.join(limits.choices)}.")


def checked(owner: type, field: dataclasses.Field, value: Any) -> Any:
    """Returns the value in the field's type, or raises InputError if it is outside the field's limits."""
    if (limits := spec(owner, field.name)) is None:
        return value
    if limits.choices:
        require_choice(owner, field.name, value)
        return value
    if field.type is str:
        return str(value)
    kinds = (field.type, *typing.get_args(field.type))
    if bool in kinds or (value is None and type(None) in kinds):
        return None if value is None else bool(value)
    whole, low, high = int in kinds, limits.low, limits.high
    if not isinstance(value, numbers.Integral if whole else numbers.Real) or not (
        low <= float(value) <= high and math.isfinite(value)
    ):
        span = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:.10g}"
        raise InputError(f"{field.name} is {value!r}; use a {'whole ' * whole}number {span}.")
    return int(float(value)) if whole else float(value)

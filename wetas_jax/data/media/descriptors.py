"""Decides which video features a source asks for, and names the channels that each choice gives."""

import importlib

from wetas_jax.data.media import motion
from wetas_jax.data.media.choices import MOTIONS, RESNETS
from wetas_jax.data.series import numbered_columns
from wetas_jax.data.source import Source

OBSERVERS: dict[str, type[motion.Observing]] = {
    name: importlib.import_module(f"{__package__}.{name}").Observer for name in MOTIONS
}


def chosen(source: Source) -> str:
    """Returns --video_features or its default.

    The default is `motion` in place of `flow` if --ignore_columns names a channel that only `motion` has.
    """
    if source.video_features or source.resnet_weights or source.name == "subway":
        return source.video_features or "resnet34"
    ignored = {name.strip().lower() for name in source.ignore_columns}
    return "motion" if ignored & {*columns("motion")} - {*columns("flow")} else "flow"


def parts(choice: str) -> list[str]:
    return choice.split("+")


def columns(choice: str) -> tuple[str, ...]:
    return tuple(
        column
        for part in parts(choice)
        for column in (OBSERVERS[part].columns if part in OBSERVERS else numbered_columns(RESNETS[part].channels))
    )

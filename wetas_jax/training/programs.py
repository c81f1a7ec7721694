"""Compiles in the background. On a CPU, compiling is most of a small run."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_COMPILERS = concurrent.futures.ThreadPoolExecutor(3, "compile")
# With this option, where it exists, XLA compiles in two thirds of the time, and the program runs about as fast.
_OPTIONS: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
# These halve the time again, but slow down a program that does heavy arithmetic itself.
_LIGHT: dict[str, str | bool | int] = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}


class Program:
    """Calls a `jit` or `pmap`. On one CPU device, `prepare` compiles it ahead, while the caller does other work."""

    def __init__(self, function: Callable, *, is_light: bool = False) -> None:
        """`is_light` says that the function does little arithmetic, or leaves most of it to a CPU kernel."""
        self.function, self._options = function, _OPTIONS | (_LIGHT if is_light else {})
        self._compiled: dict[tuple, concurrent.futures.Future] = {}

    def prepare(self, *arguments: Any) -> concurrent.futures.Future | None:
        if jax.device_count() > 1 or jax.default_backend() != "cpu":
            return None
        key = tuple(np.shape(leaf) for leaf in jax.tree.leaves(arguments))
        if key not in self._compiled:
            self._compiled[key] = _COMPILERS.submit(_compile, jax.jit(self.function).lower(*arguments), self._options)
        return self._compiled[key]

    def __call__(self, *arguments: Any) -> Any:
        compiled = self.prepare(*arguments)
        return (compiled.result() if compiled else self.function)(*arguments)


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile({name: value for name, value in options.items() if _is_known(name, value)})


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this version of XLA has the option. It refuses to compile with one that it does not have."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True

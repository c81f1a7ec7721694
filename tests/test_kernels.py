"""The compiled kernels load. Without them everything still runs, so no other test would notice."""

import os

import pytest

import wetas_dtw
from wetas_jax.methods.fast import fused, kernel
from wetas_jax.methods.paper import fused_stack

LOADS = {
    "soft-DTW": lambda: "native" in wetas_dtw.available_backends(),
    "the paper's blocks": lambda: fused_stack.supports(128),
    "the default's measures": kernel.is_available,
    "the default's loss": fused.is_available,
}


@pytest.mark.skipif(os.environ.get("WETAS_REQUIRE_NATIVE") != "1", reason="WETAS_REQUIRE_NATIVE is not 1")
@pytest.mark.parametrize("name", LOADS)
def test_a_kernel_loads(name):
    assert LOADS[name]()

"""Notices an NVIDIA GPU that JAX does not use."""

import contextlib
import os
import subprocess
from pathlib import Path

import jax


def idle_gpu() -> str | None:
    """Returns a warning if JAX runs on the CPU beside an NVIDIA GPU, unless the user asked for the CPU."""
    asked = os.environ.get("JAX_PLATFORMS") == "cpu" or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if asked or jax.default_backend() != "cpu" or not _is_present():
        return None
    return (
        "An NVIDIA GPU is present, but JAX runs on the CPU. In the checkout, run pip install '.[cuda]', or "
        "'.[cuda12]' for a V100, a P100 or a driver before 580. JAX_PLATFORMS=cpu silences this."
    )


def _is_present() -> bool:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        listed = subprocess.run(["nvidia-smi", "-L"], stdin=subprocess.DEVNULL, capture_output=True, timeout=5)
        if listed.returncode == 0:
            return listed.stdout.startswith(b"GPU ")
    return any(Path("/dev").glob("nvidia[0-9]*"))

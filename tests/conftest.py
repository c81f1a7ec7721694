import gc
import importlib.metadata
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

# Before JAX is imported. Workers and commands share one cache, so each program is compiled once.
_OWN_CACHE = None if "PYTEST_XDIST_WORKER" in os.environ else tempfile.mkdtemp(prefix="wetas-tests-")
if _OWN_CACHE:
    os.environ["WETAS_CACHE"] = _OWN_CACHE
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.path.join(_OWN_CACHE, "compiled")
# Workers inherit the closed proxy that is set below, so the first process records the user's own proxies for them.
os.environ.setdefault(
    "WETAS_TEST_PROXIES", json.dumps({name: os.environ.get(name) for name in ("https_proxy", "no_proxy")})
)
_PROXIES = json.loads(os.environ["WETAS_TEST_PROXIES"])
# JAX fails to start if the device that this names is missing, so the tests cannot pass on the CPU in its place.
DEVICE = os.environ.get("WETAS_TEST_DEVICE", "cpu").lower().replace("gpu", "cuda")
os.environ |= {
    "JAX_PLATFORMS": "cpu" if DEVICE == "cpu" else f"{DEVICE},cpu",
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # The workers and the commands that they start share one GPU.
    "OPENBLAS_NUM_THREADS": "1",  # Idle threads spin, at the other worker's cost.
    "JAX_NUMPY_RANK_PROMOTION": "raise",
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
    # A download that a test did not mean to start ends at a closed port of this machine.
    "https_proxy": "http://127.0.0.1:9",
    "no_proxy": "127.0.0.1",
}
# Compiling takes most of the tests' time. XLA aborts on a flag that it does not know, so only this version gets these.
if DEVICE == "cpu" and importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes",
    )
_SLOWEST = (
    "test_training",
    "test_device",
    "test_interruptions",
    "test_experiments",
    "test_fast",
    "test_models",
    "test_commands",
    "test_laws",
    "test_imperfect",
    "test_suite",
    "test_segmenter",
    "test_browser",
    "test_live",
    "test_long_files",
    "test_following",
    "test_guide",
    "test_examples",
)


def pytest_configure(config):
    config.option.loadscopereorder = False
    gc.set_threshold(100_000)  # Tracing makes many objects that live long.


def pytest_sessionstart(session):
    import jax

    try:
        platform = jax.default_backend()
    except (RuntimeError, AssertionError) as error:
        raise pytest.UsageError(f"WETAS_TEST_DEVICE is {DEVICE}, and JAX cannot start on it: {error}") from error
    if platform != DEVICE.replace("cuda", "gpu"):
        raise pytest.UsageError(f"WETAS_TEST_DEVICE is {DEVICE}, but JAX finds only the {platform}.")


def pytest_terminal_summary(terminalreporter):
    import jax

    device = jax.devices()[0]
    terminalreporter.write_line(
        f"The tests ran on the {device.platform} ({device.device_kind}), with JAX {jax.__version__}."
    )


def pytest_runtest_setup(item):
    if DEVICE != "cpu" and item.get_closest_marker("cpu_only"):
        pytest.skip("it needs the CPU as the default device")


def pytest_collection_modifyitems(items):
    """The slowest files first, so that the workers finish together."""
    items.sort(key=lambda item: item.path.stem not in _SLOWEST)


def pytest_unconfigure():
    if _OWN_CACHE:
        shutil.rmtree(_OWN_CACHE, ignore_errors=True)


@pytest.fixture(scope="module")
def unoptimised():
    """For files whose programs take far longer to compile than to run."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def real_data():
    if not os.environ.get("WETAS_TEST_DATA"):
        pytest.skip("WETAS_TEST_DATA is not set")
    return Path(os.environ["WETAS_TEST_DATA"]).resolve()


@pytest.fixture
def network(monkeypatch):
    """Restores the user's proxies, for the one test that downloads a model."""
    for name, value in _PROXIES.items():
        monkeypatch.delenv(name)
        if value is not None:
            monkeypatch.setenv(name, value)


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("WETAS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="session")
def resnet_weights():
    """Random weights in torchvision's layout."""
    rng, weights = np.random.default_rng(0), {}

    def add(conv, norm, outputs, inputs, size):
        weights[f"{conv}.weight"] = rng.standard_normal((outputs, inputs, size, size), np.float32) / (
            inputs**0.5 * size
        )
        for part, low in {"weight": 0.5, "bias": -0.4, "running_mean": -0.5, "running_var": 0.5}.items():
            weights[f"{norm}.{part}"] = low + rng.random(outputs, np.float32)

    add("conv1", "bn1", inputs := 64, 3, 7)
    for stage, count in enumerate((3, 4, 6, 3), 1):
        for name in (f"layer{stage}.{index}" for index in range(count)):
            width = 32 << stage
            add(f"{name}.conv1", f"{name}.bn1", width, inputs, 3)
            add(f"{name}.conv2", f"{name}.bn2", width, width, 3)
            if width != inputs:
                add(f"{name}.downsample.0", f"{name}.downsample.1", width, inputs, 1)
            inputs = width
    return weights

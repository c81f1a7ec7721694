import hashlib
import os
import platform
import shutil
import subprocess
import warnings
from pathlib import Path

import filelock
import jax
import pytest

import wetas_dtw
from wetas_dtw import _cuda, _library, _native

HERE = Path(__file__).parent
SOURCES = HERE.parents[1] / "kernels" / "csrc"
IMPLEMENTATIONS = [
    (name, moves)
    for name in ("scan", "prefix", "cuda", *_library.VECTOR_PATHS)
    for moves in ("segment", "standard")
    if (name, moves) != ("prefix", "standard")
]


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Compiles the CUDA kernel's source for the host. The workers of one test run share what they have built."""
    if platform.system() != "Linux" or not shutil.which("g++"):
        pytest.skip("the host build of the CUDA kernel needs Linux and g++")
    own = tmp_path_factory.getbasetemp()
    folder = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own

    def compiled(*arguments):
        target = folder / f"built-{hashlib.sha256(repr(arguments).encode()).hexdigest()[:12]}"
        with filelock.FileLock(f"{target}.lock"):
            if not target.exists():
                command = ["g++", "-std=c++17", "-pthread", f"-I{SOURCES}", *arguments, "-o", target]
                subprocess.run(command, check=True, cwd=HERE)
        return str(target)

    return compiled


@pytest.fixture(scope="session")
def cuda_on_host(build):
    """Registers the CUDA kernel for the CPU, and gives the path of its library."""
    if jax.default_backend() != "cpu":
        pytest.skip("the host's build of the CUDA kernel needs the CPU as the default device")
    flags = ["-shared", "-fPIC", "-DWETAS_ON_HOST", "-isystem", jax.ffi.include_dir(), "-w"]
    _library.register(library := build(*flags, SOURCES / "block_ffi.cc", "block_host.cc"), [_cuda.HANDLER], "cpu")
    return library


@pytest.fixture(scope="session")
def tslearn():
    """tslearn as plain Python. Compiling its functions would take far longer than running them on small inputs."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(pytest.importorskip("numba").config, "DISABLE_JIT", True)
        pytest.importorskip("tslearn.barycenters")
        return pytest.importorskip("tslearn")


@pytest.fixture(params=IMPLEMENTATIONS, ids="-".join, scope="module")
def options(request):
    """Every back end and vector path, with each set of moves."""
    name, moves = request.param
    if name == "cuda" and jax.default_backend() == "gpu":
        assert _cuda.problem() is None
    elif name == "cuda":
        request.getfixturevalue("cuda_on_host")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_cuda, "problem", lambda: None)
            patch.setattr(_cuda, "_THREADS", 8)  # So that small examples have several strips.
            yield {"backend": name, "moves": moves}
        return
    if name not in _library.VECTOR_PATHS:
        yield {"backend": name, "moves": moves}
        return
    if "native" not in wetas_dtw.available_backends():
        pytest.skip("the native kernel is not built")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WETAS_VECTOR_PATH", name)
        if _library.VECTOR_PATHS[_native.vector_path()] != name:
            pytest.skip(f"this processor lacks {name}")
        jax.clear_caches()  # The path is fixed when a function is traced.
        yield {"backend": "native", "moves": moves}
    jax.clear_caches()


@pytest.fixture(autouse=True)
def native_on_the_cpu(request):
    """Keeps a test of the native kernel on the CPU when the others run on an accelerator."""
    given = getattr(request.node, "callspec", None) and request.node.callspec.params
    name = given and (given.get("backend") or given.get("options", ""))
    is_native = name == "native" or (isinstance(name, tuple) and name[0] in _library.VECTOR_PATHS)
    with jax.default_device(jax.devices("cpu")[0] if is_native and jax.default_backend() != "cpu" else None):
        yield

"""Builds the optional kernels. All metadata is in setup.cfg."""

import importlib.util
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("kernels/csrc")
FLAGS = ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno"]
VECTOR_PATHS: dict[str, list[str]] = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    VECTOR_PATHS["avx2"] = ["-mavx2", "-mfma"]
    VECTOR_PATHS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]
CUDA_LIBRARY = "wetas_dtw._libdtwcuda"


def find_nvcc() -> str | None:
    """Returns the path of the nvcc that the user names or has installed, or else of the one in JAX's CUDA wheels."""
    if named := os.environ.get("CUDACXX"):
        return shutil.which(named)
    # An isolated build hides the environment's packages from `import`, so their folders are searched by name.
    environments = filter(None, map(os.environ.get, ("VIRTUAL_ENV", "CONDA_PREFIX")))
    sites = [sysconfig.get_path("purelib", vars={"base": base}) for base in (sys.prefix, *environments)]
    wheels = [str(path) for site in (*sites, *sys.path) for path in sorted(Path(site).glob("nvidia/*/bin/nvcc"))[::-1]]
    places = ["nvcc", f"{os.environ.get('CUDA_HOME', '/usr/local/cuda')}/bin/nvcc", *wheels]
    return next(filter(None, map(shutil.which, places)), None)


def gpu_flags(listed: str) -> list[str]:
    """Returns nvcc's flags for the GPUs to build for.

    They ask for machine code for A100 and H100, and for PTX, which the driver compiles for any other GPU from the P100
    on. `listed` is the output of `nvcc --list-gpu-arch`, so that an older compiler is asked only for what it knows.
    """
    known = [number for number in map(int, re.findall(r"compute_(\d+)", listed)) if number >= 60]
    codes = [(number, f"sm_{number}") for number in (80, 90) if number in known] + [
        (min(known), f"compute_{min(known)}")
    ]
    return [f"-gencode=arch=compute_{number},code={code}" for number, code in codes]


NVCC = find_nvcc()


class BuildKernels(build_ext):
    """Compiles each CPU kernel once for each instruction set, and links the copies into one library."""

    def build_extension(self, ext: Extension) -> None:
        jaxlib = importlib.util.find_spec("jaxlib")
        if jaxlib and jaxlib.origin:
            ext.extra_compile_args += ["-isystem", str(Path(jaxlib.origin).parent / "include")]
        if ext.name == CUDA_LIBRARY:
            return self.build_cuda(ext)
        kernel = ext.sources[0].replace("_ffi", "")

        def _compile(name: str) -> list[str]:
            folder, flags = os.path.join(self.build_temp, name), FLAGS + VECTOR_PATHS[name]
            return self.compiler.compile([kernel], folder, [("WETAS_PATH", name)], extra_postargs=flags)

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            ext.extra_objects = [one for objects in pool.map(_compile, VECTOR_PATHS) for one in objects]
        return super().build_extension(ext)

    def build_cuda(self, ext: Extension) -> None:
        handler = self.compiler.compile(ext.sources, self.build_temp, extra_postargs=[*ext.extra_compile_args, "-O1"])
        Path(target := self.get_ext_fullpath(ext.name)).parent.mkdir(parents=True, exist_ok=True)
        try:
            flags = gpu_flags(subprocess.check_output([NVCC, "--list-gpu-arch"], text=True))
            flags += [f"-L{Path(NVCC).resolve().parents[1] / 'lib'}"]  # A wheel has its libraries there.
            flags += ["-std=c++17", "-O3", "-shared", "-Xcompiler=-fPIC,-fvisibility=hidden"]
            subprocess.check_call([NVCC, *flags, SOURCES / "block_cuda.cu", *handler, "-o", target])
        except (OSError, ValueError, subprocess.CalledProcessError) as error:
            raise CompileError(f"nvcc failed: {error}") from error

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []  # The libraries are loaded with ctypes, so they have no PyInit function.


def library(name: str, handler: str) -> Extension:
    return Extension(
        name,
        [(SOURCES / handler).as_posix()],
        depends=sorted(path.as_posix() for path in SOURCES.iterdir()),
        extra_compile_args=list(FLAGS),
        language="c++",
        optional=os.environ.get("WETAS_REQUIRE_NATIVE") != "1",
    )


setup(
    packages=find_packages(include=["wetas_jax*"]) + find_packages("kernels"),
    ext_modules=[
        library("wetas_dtw._libdtw", "dtw_ffi.cc"),
        library("wetas_jax.methods.paper._libstack", "stack_ffi.cc"),
        library("wetas_jax.methods.fast._libfast", "fast_ffi.cc"),
        *([library(CUDA_LIBRARY, "block_ffi.cc")] if NVCC else []),
    ],
    options={"build_ext": {"parallel": 2}},
    cmdclass={"build_ext": BuildKernels},
)

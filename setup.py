"""Builds the optional CPU kernels. All metadata is in setup.cfg."""

import importlib.util
import os
import platform
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("kernels/csrc")
FLAGS = ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno"]
VECTOR_PATHS: dict[str, list[str]] = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    VECTOR_PATHS["avx2"] = ["-mavx2", "-mfma"]
    VECTOR_PATHS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]


class BuildKernels(build_ext):
    """Compiles each kernel once per vector path, and links the copies behind one FFI handler."""

    def build_extension(self, ext: Extension) -> None:
        jaxlib = importlib.util.find_spec("jaxlib")
        if jaxlib and jaxlib.origin:
            ext.extra_compile_args += ["-isystem", str(Path(jaxlib.origin).parent / "include")]
        kernel = ext.sources[0].replace("_ffi", "")

        def _compile(name: str) -> list[str]:
            folder, flags = os.path.join(self.build_temp, name), FLAGS + VECTOR_PATHS[name]
            return self.compiler.compile([kernel], folder, [("WETAS_PATH", name)], extra_postargs=flags)

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            ext.extra_objects = [path for paths in pool.map(_compile, VECTOR_PATHS) for path in paths]
        super().build_extension(ext)

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []  # Loaded with ctypes: there is no PyInit function.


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
    ext_modules=[
        library("wetas_dtw._libdtw", "dtw_ffi.cc"),
        library("wetas_jax.methods.paper._libstack", "stack_ffi.cc"),
    ],
    options={"build_ext": {"parallel": 2}},
    cmdclass={"build_ext": BuildKernels},
)

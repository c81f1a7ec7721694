"""Builds the optional CPU kernels. All metadata is in setup.cfg."""

import importlib.util
import os
import platform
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
        ext.extra_objects = [
            compiled
            for name, flags in VECTOR_PATHS.items()
            for compiled in self.compiler.compile(
                [kernel],
                output_dir=os.path.join(self.build_temp, name),
                macros=[("WETAS_PATH", name)],
                extra_postargs=FLAGS + flags,
            )
        ]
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
    ext_modules=[library("wetas_dtw._libdtw", "dtw_ffi.cc"), library("wetas_jax.models._libstack", "stack_ffi.cc")],
    cmdclass={"build_ext": BuildKernels},
)

"""Builds the core once for each instruction set.

ROBUSTKF_BUILDS=avx2,simd128 chooses the builds beside the baseline (empty: none).
ROBUSTKF_SANITIZE=1 adds bounds checks, AddressSanitizer and UndefinedBehaviorSanitizer.
"""

import os
import sysconfig
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

# name: (lanes, compiler flags)
BUILDS = {
    "baseline": (1, []),
    "fma": (1, ["-mavx2", "-mfma"]),  # for single series
    "simd128": (2, []),
    "avx2": (4, ["-mavx2", "-mfma"]),
    "avx512": (8, ["-mavx512f", "-mavx512dq", "-mfma"]),
}
PLATFORM = sysconfig.get_platform()
MSVC = PLATFORM.startswith("win")
SANITIZE = os.environ.get("ROBUSTKF_SANITIZE") == "1"
GENERATED = Path("build", "sanitize" if SANITIZE else "cython")


def vector_builds() -> list[str]:
    if "ROBUSTKF_BUILDS" in os.environ:
        return [name for name in os.environ["ROBUSTKF_BUILDS"].split(",") if name]
    if MSVC:
        return []
    target = os.environ.get("ARCHFLAGS") or PLATFORM
    x86 = "x86_64" in target and "arm64" not in target
    return ["fma", "avx2", "avx512"] if x86 else ["simd128"]


def extension(build: str) -> Extension:
    lanes, flags = BUILDS[build]
    name, source = "_core", Path("robustkf", "_core.pyx")
    if build != "baseline":
        name = f"_core_{build}"
        source = GENERATED / f"{name}.pyx"
        if not source.exists():
            GENERATED.mkdir(parents=True, exist_ok=True)
            source.write_text('include "_core.pyx"\n')
    sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if SANITIZE else []
    level = ["-O1", "-g1", "-fno-wrapv"] if SANITIZE else ["-O3", "-g0", "-fno-wrapv"]
    # The fixed-size loops fill temporaries only for the rules that go on to read them.
    common = ["-fno-math-errno", "-Wno-uninitialized", "-Wno-maybe-uninitialized"]
    common += ["--param", "max-completely-peeled-insns=1500"]  # GCC: unroll the fixed sizes
    inline = "__forceinline" if MSVC else "inline __attribute__((always_inline))"
    return Extension(
        f"robustkf.{name}",
        [str(source)],
        include_dirs=["robustkf", numpy.get_include()],
        depends=["robustkf/_kernels/lanes.h"],
        define_macros=[
            ("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION"),
            ("RKF_LANES", str(lanes)),
            ("RKF_CHECKED", str(int(SANITIZE))),
            # Fixed sizes come from inlining a loop into callers that pass constants.
            ("CYTHON_INLINE", inline),
        ],
        extra_compile_args=[] if MSVC else [*level, *common, *flags, *sanitizers],
        extra_link_args=sanitizers,
    )


setup(
    ext_modules=cythonize(
        [extension(build) for build in ["baseline", *vector_builds()]],
        build_dir=str(GENERATED),
        include_path=["robustkf", "."],
        compiler_directives={
            "language_level": 3,
            "boundscheck": SANITIZE,
            "initializedcheck": SANITIZE,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)

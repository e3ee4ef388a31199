"""Builds the flows' compiled kernel. Where that fails, the package installs and uses NumPy."""

from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("cp4sbi_cli/posteriors/tuned/kernel")

kernel = Extension(
    "cp4sbi_cli.posteriors.tuned._kernel",
    sources=sorted(path.as_posix() for path in FOLDER.glob("*.c")),
    depends=sorted(path.as_posix() for path in FOLDER.glob("*.h")),
    # -fno-fast-math overrides a site's CFLAGS: the kernel relies on exact rounding and on NaN.
    extra_compile_args=["-O2", "-g0", "-fno-fast-math", "-ffp-contract=fast", "-fno-math-errno"],
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    py_limited_api=True,
    optional=True,
)

setup(ext_modules=[kernel])

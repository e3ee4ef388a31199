"""Builds the flows' compiled kernel. Where that fails, the package installs and uses NumPy."""

import re
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = Path("cp4sbi_cli/posteriors/tuned/kernel")

# Flags of a site that are left out. Those that choose instructions would make every engine need
# the processor of the node that built it. Fast maths breaks exact rounding and NaN, and when
# linking adds code that makes the whole process flush subnormals to zero.
UNSAFE = re.compile(
    r"-m(?!32$|64$|x32$|abi=|float-abi=|macos|llvm$).*|-x[A-Z].*"
    r"|-Ofast|-fast|-ffast-math|-funsafe-math-optimizations"
)
# Said outright, because a site's compiler may be a wrapper with a default of its own.
OLDEST = ["-march=x86-64"] if sysconfig.get_platform() == "linux-x86_64" else []

# Free-threaded Python has no stable ABI.
STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")


class PortableBuild(build_ext):
    def build_extensions(self) -> None:
        for name in ("compiler_so", "linker_so"):
            words = getattr(self.compiler, name, [])
            words[:] = [word for word in words if not UNSAFE.fullmatch(word)]
        super().build_extensions()


kernel = Extension(
    "cp4sbi_cli.posteriors.tuned._kernel",
    sources=sorted(path.as_posix() for path in FOLDER.glob("*.c")),
    depends=["setup.py", *sorted(path.as_posix() for path in FOLDER.glob("*.h"))],
    extra_compile_args=[
        *("-O2", "-g0", "-fno-fast-math", "-ffp-contract=fast", "-fno-math-errno"),
        *OLDEST,
    ],
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE else [],
    py_limited_api=STABLE,
    optional=True,
)

setup(
    ext_modules=[kernel],
    cmdclass={"build_ext": PortableBuild},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE else {},
)

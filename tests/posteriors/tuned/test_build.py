"""What setup.py asks of the compiler under a site's flags."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("setuptools")

UNSAFE = ["-march=native", "-mcpu=native", "-mavx2", "-xHost", "-Ofast", "-ffast-math"]


def test_a_sites_flags_neither_choose_instructions_nor_relax_arithmetic(tmp_path):
    flags = " ".join([*UNSAFE, "-m64", "-pipe"])
    # A compiler that only repeats what it is asked.
    compiler = {"CC": "echo asked", "LDSHARED": "echo asked", "CFLAGS": flags, "LDFLAGS": flags}
    done = subprocess.run(
        [sys.executable, "setup.py", "--quiet", "build_ext", "-b", tmp_path, "-t", tmp_path],
        cwd=Path(__file__).parents[3],
        env=os.environ | compiler,
        capture_output=True,
        text=True,
        check=True,
    )
    calls = [shlex.split(line) for line in done.stdout.splitlines() if line.startswith("asked")]
    assert {"-c" in words for words in calls} == {True, False}
    for words in calls:
        assert not set(words) & set(UNSAFE) and {"-m64", "-pipe"} <= set(words)

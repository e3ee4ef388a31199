"""Where blocks of rows run."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from cp4sbi_cli import limits
from cp4sbi_cli.errors import InputError


@dataclass(frozen=True)
class Execution:
    """How to run. None of it changes a result."""

    workers: int | None = None  # None: every core that this process may use
    scheduler: str | None = None  # a Dask scheduler's address, or its scheduler file
    progress: bool = False  # report progress on stderr

    def __post_init__(self) -> None:
        if self.workers is not None:
            if self.workers < 1:
                raise InputError(f"--workers is {self.workers}; it must be at least 1.")
            limits.check("--workers", self.workers, limits.WORKERS)


def parse_shard(text: str) -> tuple[int, int]:
    """`i/N` as (i, N).

    >>> parse_shard("0/8")
    (0, 8)
    """
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard is {text!r}; it must be i/N with i from 0 to N − 1, as in 0/8.")
    return int(match[1]), int(match[2])


def usable_cores(root: Path = Path("/")) -> int:
    """The cores allowed by the affinity mask, the cgroup's quota and Slurm."""
    cores = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    slurm = os.environ.get("SLURM_CPUS_PER_TASK", "")
    cores.append(int(slurm) if slurm.isdecimal() else None)
    cores.extend(_quota(folder) for folder in _cgroup_folders(root))
    return min((count for count in cores if count), default=1)


def _cgroup_folders(root: Path) -> list[Path]:
    """This process's cgroups and their ancestors: a quota on any of them applies."""
    mount = root / "sys/fs/cgroup"
    folders = [mount, mount / "cpu"]
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own = Path(group.lstrip("/"))
            folders += [mount / controllers / part for part in (own, *own.parents)]
    return folders


def _quota(folder: Path) -> int | None:
    words = _text(folder / "cpu.max").split() or [
        _text(folder / f"cpu.cfs_{name}_us").strip() for name in ("quota", "period")
    ]
    return math.ceil(int(words[0]) / int(words[1])) if all(map(str.isdecimal, words)) else None


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""

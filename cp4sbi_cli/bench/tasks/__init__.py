"""The paper's simulators: ten of Lueckmann et al. (2021), and a neural mass model."""

from cp4sbi_cli.bench.task import Task
from cp4sbi_cli.bench.tasks import (
    bernoulli_glm,
    gaussian_linear,
    gaussian_linear_uniform,
    gaussian_mixture,
    jansen_rit,
    lotka_volterra,
    sir,
    slcp,
    slcp_distractors,
    two_moons,
)
from cp4sbi_cli.errors import InputError

BENCHMARKS = (
    two_moons.TASK,
    gaussian_linear.TASK,
    gaussian_linear_uniform.TASK,
    gaussian_mixture.TASK,
    slcp.TASK,
    slcp_distractors.TASK,
    bernoulli_glm.TASK,
    bernoulli_glm.RAW_TASK,
    sir.TASK,
    lotka_volterra.TASK,
)
TASKS = {task.name: task for task in (*BENCHMARKS, jansen_rit.TASK)}


def task_named(name: str) -> Task:
    """The task of this name."""
    if name not in TASKS:
        raise InputError(f"There is no task {name!r}. Choose from {', '.join(TASKS)}.")
    return TASKS[name]

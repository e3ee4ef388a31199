"""What `region` is asked for: checked, and completed with defaults that suit the input's size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.methods.protocol import UnsupportedLevel, check_share
from cp4sbi_cli.regions.grid import DEFAULT_NODES, GRID_DIMENSIONS
from cp4sbi_cli.results.arguments import as_names
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.results.membership import is_blind
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.targets import Target

# Up to this many observations get intervals, the draws inside and a grid without asking.
FEW = 100
_DEFAULT_CELLS = 5_000_000


@dataclass(frozen=True)
class Request:
    alphas: tuple[float, ...]
    targets: tuple[Target, ...]
    grid: int | None
    samples: int | None
    uniform: bool
    volume: bool = True
    simultaneous: bool = False
    calibrated_draws: int | None = None


@dataclass(frozen=True)
class Plan:
    alphas: tuple[float, ...]
    targets: tuple[Target, ...]
    grid: int  # nodes per axis; 0 for none
    grid_asked: bool
    samples: int | None  # None: the draws that are inside
    uniform: bool
    extents: bool
    volume: bool = True
    figures: bool = False  # keep the draws and densities that a figure shows


def levels(calibrator: Calibrator, alpha: float | Sequence[float] | None) -> tuple[float, ...]:
    """The distinct α that were asked for, in order; the calibrator's own if none was."""
    try:
        # By way of text, so that 0.1 in float32 is 0.1.
        asked = [
            float(str(value)) for value in np.ravel(np.asarray(() if alpha is None else alpha))
        ]
    except (TypeError, ValueError) as error:
        raise InputError(f"alpha is a number or a list of numbers, not {alpha!r}.") from error
    limits.check("The number of --alpha values", len(asked), limits.LEVELS)
    for value in asked:
        check_share("--alpha", value)
    return tuple(dict.fromkeys(asked)) or (calibrator.alpha,)


def chosen_targets(recipe: Recipe, names: str | Sequence[str]) -> tuple[Target, ...]:
    return tuple(map(recipe.target, dict.fromkeys(as_names(names)))) or recipe.targets


def check_levels(
    calibrator: Calibrator, targets: Sequence[Target], alphas: Sequence[float]
) -> None:
    try:
        for target in targets:
            for alpha in alphas:
                calibrator.targets[target.name].rule.leaves(alpha)
    except UnsupportedLevel as error:
        raise UnsupportedLevel(f"{calibrator.label}: {error}") from error


def check_request(request: Request, calibrator: Calibrator, contains: bool) -> None:
    """Refuse what no input could make possible."""
    check_levels(calibrator, request.targets, request.alphas)
    _check_grid(request)
    calibrator.parameters_for("--calibrated-draws" if request.calibrated_draws else None)
    calibrator.parameters_for("--simultaneous" if request.simultaneous else None)
    if request.samples is not None:
        values = request.samples * _columns(request.targets) * len(request.alphas)
        limits.check("--samples", request.samples, limits.DRAWS)
        limits.check("--samples: the number of values per observation", values, limits.DRAW_VALUES)
    if request.uniform and not request.samples:
        raise InputError("--uniform needs a number of points. Add --samples N.")
    blind = [is_blind(target, calibrator.recipe) for target in request.targets]
    asked = {"--contains": contains, "--uniform": request.uniform}
    asked["--grid"] = bool(request.grid) and all(blind)
    if any(blind) and (flag := next((flag for flag in asked if asked[flag]), None)):
        raise InputError(
            f"{flag} needs the score at new points, but {calibrator.label} was made from stored "
            "log-densities, which give it at the draws only. Score with --score kde."
        )


def make_plan(request: Request, n: int, intervals: bool, points: int) -> Plan:
    """For n observations and this many --contains points."""
    few, grid, samples = n <= FEW, request.grid, request.samples
    if grid is None:
        cells = sum(DEFAULT_NODES ** len(t.columns) for t in request.targets if len(t.columns) <= 2)
        grid = DEFAULT_NODES if few and request.volume and 0 < n * cells <= _DEFAULT_CELLS else 0
    if samples is None and not few:
        samples = 0
    count = len(request.alphas)
    if (answers := n * points * len(request.targets) * count) > limits.DRAW_VALUES:
        raise InputError(
            f"--contains tries every point in every region: {answers:,} answers; the limit is "
            f"{limits.DRAW_VALUES:,}. For one θ per observation, store it as /theta beside /x."
        )
    size = _cells(request) * (8 + count) + (samples or 0) * _columns(request.targets) * count * 8
    size += (request.calibrated_draws or 0) * len(request.targets[0].columns) * 8
    what = f"The size in bytes of the grids and draws of {n:,} observations"
    limits.check(what, n * size, limits.STORED_BYTES)
    # Ranges and grids need the search that volumes do, which is most of the work.
    extents = request.volume and (few or intervals or grid > 0)
    shapes = grid, bool(request.grid), samples, request.uniform, extents
    return Plan(request.alphas, request.targets, *shapes, request.volume, few)


def _check_grid(request: Request) -> None:
    if not request.grid:
        return
    if request.grid < 2:
        raise InputError(f"--grid is {request.grid}; it must be at least 2, or 0 for no grid.")
    if not _cells(request):
        raise InputError(
            f"--grid is for up to {GRID_DIMENSIONS} parameters, but the region has "
            f"{len(request.targets[0].columns)}. Use --samples, or score with --params or "
            "--marginals."
        )
    limits.check("--grid: the number of cells per observation", _cells(request), limits.GRID_CELLS)


def _cells(request: Request) -> int:
    dims = (len(target.columns) for target in request.targets)
    return sum((request.grid or 0) ** k for k in dims if k <= GRID_DIMENSIONS)


def _columns(targets: Sequence[Target]) -> int:
    return sum(len(target.columns) for target in targets)

"""Working out what the figure of some regions needs, beyond what they hold anyway."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, PathLike, nest
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected, Source
from cp4sbi_cli.methods.protocol import UnsupportedLevel
from cp4sbi_cli.pipeline.region.parameters import ParameterTask
from cp4sbi_cli.pipeline.region.request import Plan, Request, check_levels
from cp4sbi_cli.pipeline.region.task import RegionTask
from cp4sbi_cli.pipeline.rows.as_calibrated import Opened, theta_columns
from cp4sbi_cli.pipeline.rows.scorer import Row
from cp4sbi_cli.regions.grid import DEFAULT_NODES
from cp4sbi_cli.regions.oracle import oracle_shape
from cp4sbi_cli.reports.labels import short_names
from cp4sbi_cli.results.calibrator import Calibrator, as_calibrator
from cp4sbi_cli.results.layout import MOST_LEVELS, Layout
from cp4sbi_cli.results.region_arrays import FIGURE, PARAMETERS, FigureSettings, join_padded
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.targets import JOINT, Target

_MOST_COMPARED, _MOST_DRAWS = 5, 1000
_FEWEST_REFERENCE_DRAWS = 100
_NESTED = (0.32, 0.05)  # what a reader of a corner plot expects
# Of a region task's arrays, those that no figure reads.
_UNDRAWN = ("grid_axes", "grid_score", "mask")


@dataclass(frozen=True)
class WithDraws:
    """Adds to the per-parameter arrays the draws that a figure shows behind small regions."""

    parameters: Callable[[list[Row], Arrays], Arrays] | None
    targets: tuple[Target, ...]

    def __call__(self, rows: list[Row], summary: Arrays) -> Arrays:
        arrays = {} if self.parameters is None else self.parameters(rows, summary)
        if any(len(target.labels) <= 2 for target in self.targets):
            arrays |= join_padded([self._draws(row) for row in rows])
        return arrays

    def _draws(self, row: Row) -> Arrays:
        draws = row.targets[JOINT].draws
        some = slice(None, None, -(-len(draws) // _MOST_DRAWS) or 1)
        arrays = {"scored_draws": draws[some]}
        for target in self.targets:
            if len(target.labels) == 2:
                scores = row.targets[target.name].draw_scores[some]
                arrays[f"{target.group}/scored_draws_score"] = scores
        return {name: array[None].astype(np.float64) for name, array in arrays.items()}


@dataclass(frozen=True)
class Plot:
    """A figure that was asked for, checked before any work."""

    calibrators: tuple[Calibrator, ...]  # the main one first
    request: Request
    layout: Layout
    asked: FigureSettings
    reference: Source | None

    @classmethod
    def of(
        cls,
        calibrator: Calibrator,
        request: Request,
        params: Sequence[str],
        corner: bool,
        compare: Sequence[Calibrator | PathLike],
        reference: Source | None,
        levels_asked: bool,
    ) -> "Plot":
        if len(compare) > _MOST_COMPARED or len(request.alphas) > MOST_LEVELS:
            raise InputError(
                f"--plot has room for {MOST_LEVELS} levels and {_MOST_COMPARED} calibrators to "
                "--compare. Ask for fewer."
            )
        recipe, others = calibrator.recipe, [as_calibrator(source) for source in compare]
        own = all(one.parameters is not None for one in (calibrator, *others))
        targets = recipe.targets if corner else request.targets
        layout = Layout.of(targets, recipe.target(JOINT).labels, own, params, corner or None)
        if reference is not None and layout.shadows:
            raise InputError(
                "--reference is drawn for one or two parameters. Score with --marginals."
            )
        check_levels(calibrator, layout.targets, request.alphas)
        for other in others:
            if difference := recipe.difference(other.recipe):
                raise InputError(
                    f"--compare: {calibrator.label} and {other.label} were scored differently "
                    f"({difference}). Calibrate both from the same scores."
                )
            check_levels(other, layout.targets, request.alphas[:1])
        nested = layout.kind == "corner" and not (levels_asked or others or reference is not None)
        asked = FigureSettings(
            params=tuple(params),
            corner=corner or None,
            observations=layout.room,
            targets=tuple(target.name for target in layout.targets),
            calibrators=_names([calibrator, *others]) if others else (),
            shadows=not own,
            alphas=_NESTED if nested and _supports_nested(calibrator, layout, request) else (),
        )
        return cls((calibrator, *others), request, layout, asked, reference)

    def arrays(self, opened: Opened, plan: Plan, reading: ReadOptions) -> Arrays:
        """/figure, for the first observations. `plan` is what every observation gets anyway."""
        block = opened.rows.read(opened.kept[: self.layout.room])
        main, *others = self.calibrators
        arrays: Arrays = {}
        if self.reference is not None:
            rows = [opened.scorer.row(block, i) for i in range(len(block.row))]
            truths = _reference_draws(self.reference, rows, main.recipe, reading)
            arrays |= nest("reference", join_padded([self._reference(one) for one in truths]))
        for i, other in enumerate(others):
            arrays |= nest(f"compare={i}", self._task(other, opened, plan.alphas[:1])(block))
        if self.asked.alphas or not self._is_served_by(plan):
            task = self._task(main, opened, self.asked.alphas or plan.alphas)
            arrays |= replace(task, parameters=WithDraws(task.parameters, task.plan.targets))(block)
        return nest(FIGURE, {name: a for name, a in arrays.items() if not name.endswith(_UNDRAWN)})

    def _is_served_by(self, plan: Plan) -> bool:
        targets = self.layout.targets
        outlined = plan.grid >= DEFAULT_NODES or all(len(t.labels) != 2 for t in targets)
        return plan.figures and (
            not targets or (plan.extents and outlined and set(targets) <= set(plan.targets))
        )

    def _task(
        self, calibrator: Calibrator, opened: Opened, alphas: tuple[float, ...]
    ) -> RegionTask:
        # The task needs a target; without its extent and volume, it costs nothing.
        targets = self.layout.targets or calibrator.recipe.targets[:1]
        shapes = bool(self.layout.targets)
        plan = Plan(alphas, targets, DEFAULT_NODES * shapes, False, 0, False, shapes, shapes)
        rules = {target.name: calibrator.targets[target.name].rule for target in targets}
        main, simultaneous = calibrator is self.calibrators[0], self.request.simultaneous
        parameters = ParameterTask.of(calibrator, opened.scorer, alphas, simultaneous, 0, main)
        return RegionTask(opened.scorer, rules, plan, None, None, parameters, calibrator.sightings)

    def _reference(self, draws: Array) -> Arrays:
        """One observation's shapes, from its (K, d) exact draws."""
        recipe, alpha = self.calibrators[0].recipe, self.request.alphas[0]
        values = recipe.target(JOINT).values(draws, recipe.names)
        tail = alpha / 2 / (values.shape[1] if self.request.simultaneous else 1)
        arrays = {f"{PARAMETERS}/interval": np.quantile(values, [tail, 1 - tail], axis=0).T}
        for target in self.layout.targets:
            name = "intervals" if len(target.labels) == 1 else "outline"
            shape = oracle_shape(target.values(draws, recipe.names), alpha)
            arrays[f"{target.group}/{name}"] = shape
        return {name: array[None] for name, array in arrays.items()}


def _supports_nested(calibrator: Calibrator, layout: Layout, request: Request) -> bool:
    """Not so with too few rows, or a method that is tied to its own α."""
    try:
        check_levels(calibrator, layout.targets, _NESTED)
    except UnsupportedLevel:
        return False
    return not calibrator.too_few_for(min(_NESTED), request.simultaneous)


def _names(calibrators: Sequence[Calibrator]) -> tuple[str, ...]:
    """Methods, or file names where those would not tell the calibrators apart."""
    methods = tuple(calibrator.method for calibrator in calibrators)
    if len(set(methods)) == len(methods):
        return methods
    return tuple(short_names([calibrator.label for calibrator in calibrators]))


def _reference_draws(
    source: Source, rows: Sequence[Row], recipe: Recipe, reading: ReadOptions
) -> list[Array]:
    """(K, d) for each row: the reference draws that are stored with the same x."""
    names = recipe.names if recipe.named else None
    expected = Expected(
        len(recipe.names), recipe.x_shape, names, recipe.x_names, x_dtype=recipe.x_dtype
    )
    found: dict[int, Array] = {}
    gaps = np.full(len(rows), np.inf)
    # Six digits, as in a text file; but beside a large offset, as in a date, all rows share those.
    rounding = 1e-12 if recipe.x_needs_float64 else 1e-5
    reading = replace(reading, theta_key=None, theta_columns=None)
    with open_rows(source, "reference", expected, reading) as stored:
        label, columns = stored.info.label, theta_columns(recipe, stored.info)
        for number in range(stored.info.n):
            x = stored.read(np.array([number]), draws=False).x[0]
            for i, row in enumerate(rows):
                close = np.allclose(x, row.x, rtol=rounding, atol=0, equal_nan=True)
                if close and (gap := np.nansum(np.abs(x - row.x))) < gaps[i]:
                    draws = stored.read(np.array([number])).reference_draws
                    assert draws is not None
                    found[i], gaps[i] = draws[0][:, columns], gap
            if not gaps.any():
                break
    for i in range(len(rows)):
        if i not in found:
            raise InputError(f"{label} has no draws for the x of observation {i}. Add them.")
        if len(found[i]) < _FEWEST_REFERENCE_DRAWS or not np.isfinite(found[i]).all():
            raise InputError(
                f"{label}: a reference region needs at least {_FEWEST_REFERENCE_DRAWS} draws, "
                "all finite."
            )
    return [found[i] for i in range(len(rows))]

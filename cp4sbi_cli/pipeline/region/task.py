"""From a block of observations to the arrays of a regions file."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, nest
from cp4sbi_cli.inputs.rows import Block
from cp4sbi_cli.methods.cutoffs import cutoffs, leaf_of, raw_cutoffs
from cp4sbi_cli.methods.protocol import Rule, UnsupportedLevel
from cp4sbi_cli.pipeline.region.request import Plan
from cp4sbi_cli.pipeline.rows.scorer import Raw, Row, Scorer
from cp4sbi_cli.posteriors.drawing import row_rng
from cp4sbi_cli.posteriors.repaired import Repaired
from cp4sbi_cli.regions.estimate import UNKNOWN
from cp4sbi_cli.regions.grid import GRID_DIMENSIONS, Grid, make_grid, outline
from cp4sbi_cli.regions.levels import exit_levels
from cp4sbi_cli.regions.region import Region
from cp4sbi_cli.regions.sampling import posterior_samples, uniform_samples
from cp4sbi_cli.regions.sightings import Sightings
from cp4sbi_cli.regions.typicality import Typicality
from cp4sbi_cli.regions.view import View
from cp4sbi_cli.results.region_arrays import join_padded, level_group
from cp4sbi_cli.rounds.neighbourhood import Neighbourhood
from cp4sbi_cli.scores.summaries import Scored
from cp4sbi_cli.scores.targets import JOINT, Target

# A point this share of a range beyond it shows a fault of the search, not its rounding.
_MISSED = 0.02


@dataclass(frozen=True)
class RegionTask:
    """It pickles, and called on a block it is `region`'s task."""

    scorer: Scorer
    rules: dict[str, Rule]
    plan: Plan
    typicality: Typicality | None
    points: Array | None  # (P, k) in the joint target's columns
    parameters: Callable[[list[Row], Arrays], Arrays] | None = None  # of the rows and their summary
    sightings: Arrays = field(default_factory=dict)  # the calibrator's
    neighbourhood: Neighbourhood | None = None  # likewise

    def __call__(self, block: Block) -> Arrays:
        parts = [self._arrays(rows) for rows in self.scorer.batches(block)]
        return {"row": block.row, **join_padded(parts)}

    @cached_property
    def _sightings(self) -> dict[str, Sightings]:
        return Sightings.of(self.sightings, self.scorer.recipe)

    def _arrays(self, rows: list[Row]) -> Arrays:
        summary = self.scorer.summarise(rows)
        arrays = {"flagged": summary["flagged"]}
        if self.scorer.recipe.reshaped:
            arrays["kept_shape"] = np.array([*map(_kept_shape, rows)])
        for target in self.plan.targets:
            table = Scored.of(summary, self.scorer.recipe, target.name)
            arrays |= self._target(target, rows, table)
        if self.parameters is not None:
            arrays |= self.parameters(rows, summary)
        p_values, threshold = np.full(len(rows), np.nan), 0.0
        if self.typicality is not None:
            p_values = self.typicality.p_values(table.features)
            threshold = self.typicality.threshold
        atypical = p_values <= threshold
        if (near := self.neighbourhood) is not None:
            joint = Scored.of(summary, self.scorer.recipe, JOINT)
            arrays["distant"] = near.distances(joint) > near.reach
            atypical = atypical | arrays["distant"]
        return arrays | {"x_p_value": p_values, "atypical": atypical}

    def _target(self, target: Target, rows: list[Row], table: Scored) -> Arrays:
        rule, alphas = self.rules[target.name], self.plan.alphas
        calibrated = np.column_stack([cutoffs(rule, table, alpha) for alpha in alphas])
        raw = np.column_stack([_own_cutoffs(table, alpha) for alpha in alphas])
        each = [self._row(target, *one) for one in zip(rows, calibrated, raw, strict=True)]
        arrays = join_padded([{name: np.asarray(a)[None] for name, a in r.items()} for r in each])
        arrays[f"{target.group}/leaf"] = leaf_of(rule, table)
        if self.points is not None:
            scores = arrays[f"{target.group}/point_score"]
            levels = exit_levels(partial(cutoffs, rule, table), scores, alphas)
            arrays[f"{target.group}/exit_level"] = levels
        return arrays

    def _row(self, target: Target, row: Row, calibrated: Array, raw: Array) -> Arrays:
        plan, levels = self.plan, len(calibrated)
        # With a repair, the raw regions are of another posterior, and are found apart.
        values = calibrated if row.raw else np.concatenate([calibrated, raw])
        regions = _regions_of(self.scorer, row, target, values, self._sightings)
        view, extents = regions[0].view, plan.volume and plan.extents
        shared, asked = self._asked(target, row, view)
        missed = [False] * levels
        if extents:
            regions, missed = _holding(regions, levels, list(asked.values()))
        most = GRID_DIMENSIONS if plan.grid_asked else 2 if plan.volume else 0
        gridded = plan.grid > 0 and view.dim <= most
        grid = make_grid(regions, plan.grid) if gridded else None
        arrays = nest(target.group, shared | (_grid_arrays(grid, view.dim) if gridded else {}))
        raws = _unrepaired(row.raw, target, plan.alphas) if row.raw else regions[levels:]
        for i, alpha in enumerate(plan.alphas):
            region, own = regions[i], raws[i]
            level = _size(region, own, plan.volume) | self._samples(row, target, region)
            level["search_missed"] = np.array(missed[i] or (plan.volume and region.missed))
            if extents:
                level |= _reach(region, own)
            if gridded:
                level |= _on_grid(grid, region, own)
            level |= {name: view.holds(*scored, region.cutoff) for name, scored in asked.items()}
            if "covered" in level:
                level["covered"] = level["covered"][0]
            arrays |= nest(level_group(target, alpha, plan.alphas), level)
        return arrays

    def _asked(
        self, target: Target, row: Row, view: View
    ) -> tuple[Arrays, dict[str, tuple[Array, Array]]]:
        """The arrays of the points to be tried; and them with their scores, by answer's name."""
        seen, arrays, asked = row.targets[target.name], Arrays(), {}
        if seen.theta is not None:
            arrays |= {"theta": seen.theta, "theta_score": np.array(seen.theta_score)}
            if seen.function or not np.isnan(seen.theta_score):
                asked["covered"] = seen.theta[None], np.array([seen.theta_score])
        if self.points is not None:
            joint = self.scorer.recipe.target(JOINT).labels
            points = self.points[:, [joint.index(label) for label in target.labels]]
            arrays["point_score"] = view.score(points)
            asked["contains"] = points, arrays["point_score"]
        return arrays, asked

    def _samples(self, row: Row, target: Target, region: Region) -> Arrays:
        n = self.plan.samples
        if n == 0:
            return {}
        if n is None:
            samples = region.view.draws_inside(region.cutoff)
        elif self.plan.uniform:
            samples = uniform_samples(region, n)
        else:
            more = partial(self.scorer.more_draws, row, target, rng=region.rng(3))
            samples = posterior_samples(region, n, None if row.conditional is None else more)
        return {"samples": samples, "sample_count": np.array(len(samples))}


def view_of(scorer: Scorer, row: Row, target: Target, sightings: dict[str, Sightings]) -> View:
    recipe, seen = scorer.recipe, row.targets[target.name]
    own = sightings.get(target.name)
    return View(seen, *scorer.bounds(target), recipe.normalised, target.score, own)


def _regions_of(
    scorer: Scorer, row: Row, target: Target, values: Array, sightings: dict[str, Sightings]
) -> list[Region]:
    """A row's regions for these cutoffs. Their randomness is keyed by x, like its draws."""
    view = view_of(scorer, row, target, sightings)

    def seed() -> int:
        return int(row_rng(scorer.recipe.seed, row.x, f"region {target.name}").integers(2**63))

    return [Region(view, float(cutoff), seed) for cutoff in values]


def _kept_shape(row: Row) -> bool:
    """Whether a repair that reshapes posteriors had to leave this one's shape."""
    reshaped = isinstance(row.conditional, Repaired) and row.conditional.reshaped
    return not (reshaped or row.drawn.flagged)


def _own_cutoffs(table: Scored, alpha: float) -> Array:
    """(N,) before calibration; NaN where the draws are too few for α."""
    try:
        return raw_cutoffs(table, alpha)
    except UnsupportedLevel:
        return np.full(len(table), np.nan)


def _unrepaired(raw: Raw, target: Target, alphas: tuple[float, ...]) -> list[Region]:
    scorer = raw.scorer
    table = Scored.of(scorer.summarise([raw.row]), scorer.recipe, target.name)
    values = np.concatenate([_own_cutoffs(table, alpha) for alpha in alphas])
    return _regions_of(scorer, raw.row, scorer.recipe.target(target.name), values, {})


def _holding(
    regions: list[Region], levels: int, asked: list[tuple[Array, Array]]
) -> tuple[list[Region], list[bool]]:
    """Regions whose ranges hold each scored point that is inside, and which had missed a part.

    The first `levels` regions are the calibrated ones.
    """
    if not asked:
        return regions, [False] * levels
    points, scores = (np.concatenate(parts) for parts in zip(*asked, strict=True))
    beyond = [region.overshoot(points[scores <= region.cutoff]) for region in regions[:levels]]
    missed = [share > _MISSED and not regions[0].draws_only for share in beyond]
    if not any(beyond):
        return regions, missed
    view = replace(regions[0].view, witnesses=(points, scores))
    return [replace(region, view=view) for region in regions], missed


def _size(region: Region, raw: Region, measured: bool) -> Arrays:
    volume = region.volume if measured else UNKNOWN
    values = {
        "cutoff": region.cutoff,
        "raw_cutoff": raw.cutoff,
        "volume": volume.value,
        "volume_error": volume.error,
        "log_volume": volume.log,
        "draws_only": region.draws_only,
    }
    return {name: np.array(value) for name, value in values.items()}


def _reach(region: Region, raw: Region) -> Arrays:
    arrays = {"extent": region.extent, "raw_extent": raw.extent}
    arrays["extent_unknown"] = np.array(region.extent_unknown)
    arrays["raw_extent_unknown"] = np.array(raw.extent_unknown)
    if region.view.dim == 1:
        arrays |= {"intervals": region.intervals, "raw_intervals": raw.intervals}
    volume = raw.volume
    return arrays | {"raw_volume": np.array(volume.value), "raw_log_volume": np.array(volume.log)}


def _grid_arrays(grid: Grid | None, k: int) -> Arrays:
    if grid is None:
        return {"grid_axes": np.empty((k, 0)), "grid_score": np.empty((0,) * k)}
    return {"grid_axes": grid.axes, "grid_score": grid.scores}


def _on_grid(grid: Grid | None, region: Region, raw: Region) -> Arrays:
    k = region.view.dim
    if grid is None:
        missing = not (region.draws_only or region.extent_unknown or region.volume.value == 0)
        arrays = {"mask": np.zeros((0,) * k, dtype=bool), "grid_clipped": np.array(missing)}
    else:
        arrays = {"mask": grid.mask(region.cutoff), "grid_clipped": np.array(grid.clips(region))}
    arrays["grid_coarse"] = np.array(grid is not None and grid.too_coarse(region))
    if k == 2:
        own = grid if raw.view is region.view else None
        arrays |= {"outline": outline(region, grid), "raw_outline": outline(raw, own)}
    return arrays

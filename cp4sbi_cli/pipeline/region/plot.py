"""Working out what `region --plot` shows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cp4sbi_cli.arrays import Array, PathLike
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected, Source
from cp4sbi_cli.methods.cutoffs import cutoffs
from cp4sbi_cli.pipeline.region.request import Request, check_levels
from cp4sbi_cli.pipeline.region.task import own_cutoffs, regions_of
from cp4sbi_cli.pipeline.rows.as_calibrated import Opened, theta_columns
from cp4sbi_cli.pipeline.rows.scorer import Row, Scorer
from cp4sbi_cli.regions.grid import outline
from cp4sbi_cli.regions.oracle import oracle_shape
from cp4sbi_cli.regions.region import Region
from cp4sbi_cli.regions.typicality import Typicality
from cp4sbi_cli.reports.region_panels import Layer, Panel, Role
from cp4sbi_cli.results.calibrator import Calibrator, as_calibrator
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.summaries import Scored
from cp4sbi_cli.scores.targets import JOINT, Target

_FORMATS = ("png", "pdf", "svg")
_MOST_PANELS, _MOST_COMPARED, _MOST_LEVELS, _MOST_PARAMETERS = 12, 5, 4, 40
_FEWEST_REFERENCE_DRAWS = 100


@dataclass(frozen=True)
class Plot:
    path: Path
    calibrators: tuple[Calibrator, ...]  # the main one first
    targets: tuple[Target, ...]  # one, or the singles and pairs of a corner plot
    alphas: tuple[float, ...]
    reference: Source | None

    def draw(self, destination: Path, opened: Opened, reading: ReadOptions) -> None:
        """Write the plot of the first observations, in the format that `path` names."""
        from cp4sbi_cli.reports.region_plots import save_corner, save_panels

        corner, scorer = len(self.targets) > 1, opened.scorer
        shown = opened.kept[: 1 if corner else _MOST_PANELS]
        if len(shown) < len(opened.kept):
            log.info(
                "The plot shows the first %s of %s observations.", len(shown), len(opened.kept)
            )
        blocks = (opened.rows.read(np.array([number])) for number in shown)
        rows = [scorer.row(block, 0) for block in blocks]
        truths: Sequence[Array | None] = [None] * len(rows)
        if self.reference is not None:
            truths = _reference_draws(self.reference, rows, scorer.recipe, reading)
        typicality = Typicality.of(self.calibrators[0].typical_features)
        panels = []
        for number, row, truth in zip(shown, rows, truths, strict=True):
            summary = scorer.summarise([row])
            for target in self.targets:
                table = Scored.of(summary, scorer.recipe, target.name)
                layers = self._layers(scorer, row, target, table, truth)
                title = f"Observation {number}" if len(opened.kept) > 1 else ""
                title = ": ".join(filter(None, [title, _caution(table, typicality)]))
                seen = row.targets[target.name]
                panels.append(Panel(title, target.labels, layers, seen.draws, seen.theta))
        save = save_corner if corner else save_panels
        save(destination, self.path.suffix[1:].lower(), panels)

    def _layers(
        self, scorer: Scorer, row: Row, target: Target, table: Scored, truth: Array | None
    ) -> tuple[Layer, ...]:
        first, names = self.alphas[0], _names(self.calibrators)
        rules = [calibrator.targets[target.name].rule for calibrator in self.calibrators]
        wanted: list[tuple[str, Role, float, Array]] = [
            (names[0], "calibrated", alpha, cutoffs(rules[0], table, alpha))
            for alpha in sorted(self.alphas)
        ]
        wanted.append(("raw posterior", "raw", first, own_cutoffs(table, first)))
        wanted += [
            (name, "other", first, cutoffs(rule, table, first))
            for name, rule in zip(names[1:], rules[1:], strict=True)
        ]
        regions = regions_of(scorer, row, target, np.concatenate([w[3] for w in wanted]))
        layers = [
            _layer(f"{name}, {_level(alpha)}", role, region)
            for (name, role, alpha, _), region in zip(wanted, regions, strict=True)
        ]
        if truth is not None:
            shape = oracle_shape(target.values(truth, scorer.recipe.names), first)
            layers.append(Layer(f"reference, {_level(first)}", "reference", shape))
        return tuple(layers)


def plan_plot(
    path: PathLike | None,
    calibrator: Calibrator,
    request: Request,
    marginals: bool,
    compare: Sequence[Calibrator | PathLike],
    reference: Source | None,
) -> Plot | None:
    """Check the plot's options before any work. None if no plot is asked for."""
    if marginals and len(calibrator.recipe.targets) == 1:
        raise InputError(
            f"{calibrator.label} has no marginal regions: each is calibrated on its own. "
            "Run score with --marginals, then calibrate again."
        )
    if path is None:
        if compare or reference is not None:
            raise InputError("--compare and --reference only add to a plot. Add --plot FILE.")
        return None
    if Path(path).suffix[1:].lower() not in _FORMATS:
        raise InputError(f"--plot {path}: the name must end in .png, .pdf or .svg.")
    if len(compare) > _MOST_COMPARED or len(request.alphas) > _MOST_LEVELS:
        raise InputError(
            f"--plot has room for {_MOST_LEVELS} levels and {_MOST_COMPARED} calibrators to "
            "--compare. Ask for fewer."
        )
    targets = _plotted(calibrator.recipe, request.targets, marginals)
    if reference is not None and len(targets[0].labels) > 2:
        raise InputError("--reference is drawn for one or two parameters. Score with --marginals.")
    others = [as_calibrator(source) for source in compare]
    for other in others:
        if difference := calibrator.recipe.difference(other.recipe):
            raise InputError(
                f"--compare: {calibrator.label} and {other.label} were scored differently "
                f"({difference}). Calibrate both from the same scores."
            )
        check_levels(other, targets, request.alphas[:1])
    check_levels(calibrator, targets, request.alphas)
    return Plot(Path(path), (calibrator, *others), targets, request.alphas, reference)


def _plotted(recipe: Recipe, chosen: tuple[Target, ...], marginals: bool) -> tuple[Target, ...]:
    small = tuple(target for target in recipe.targets if target.name != JOINT)
    corner = marginals or (chosen == recipe.targets and len(chosen[0].labels) > 2)
    targets = small if corner and small else chosen[:1]
    count = len({label for target in targets for label in target.labels})
    if count > (_MOST_PANELS if len(targets) > 1 else _MOST_PARAMETERS):
        raise InputError(f"--plot has no room for {count} parameters. Choose a --target.")
    return targets


def _layer(label: str, role: Role, region: Region) -> Layer:
    k = region.view.dim
    if region.draws_only:
        label += " (draws inside)"
    if k == 2 and region.draws_only:
        return Layer(label, role, region.points, scattered=True)
    return Layer(
        label, role, region.intervals if k == 1 else outline(region) if k == 2 else region.extent
    )


def _names(calibrators: Sequence[Calibrator]) -> list[str]:
    """Methods, or file names where those would not tell the calibrators apart."""
    if len(calibrators) == 1 and calibrators[0].targets[JOINT].guarantee != "none":
        return [f"calibrated ({calibrators[0].method})"]
    methods = [calibrator.method for calibrator in calibrators]
    return methods if len(set(methods)) == len(methods) else [c.label for c in calibrators]


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def _caution(table: Scored, typicality: Typicality | None) -> str:
    if table.flagged[0]:
        return "the whole prior"
    if typicality and typicality.p_values(table.features)[0] <= typicality.threshold:
        return "atypical x"
    return ""


def _reference_draws(
    source: Source, rows: Sequence[Row], recipe: Recipe, reading: ReadOptions
) -> list[Array]:
    """(K, d) for each row: the reference draws that are stored with the same x."""
    names = recipe.names if recipe.named else None
    expected = Expected(len(recipe.names), recipe.x_shape, names, recipe.x_names)
    found: dict[int, Array] = {}
    reading = replace(reading, theta_key=None, theta_columns=None)
    with open_rows(source, "reference", expected, reading) as stored:
        label, columns = stored.info.label, theta_columns(recipe, stored.info)
        for number in range(stored.info.n):
            x = stored.read(np.array([number]), draws=False).x[0]
            for i, row in enumerate(rows):
                if i not in found and np.allclose(x, row.x, rtol=1e-5, atol=0, equal_nan=True):
                    draws = stored.read(np.array([number])).reference_draws
                    assert draws is not None
                    found[i] = draws[0][:, columns]
            if len(found) == len(rows):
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

"""From the arrays of some regions to the panels of their figure."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.reports.canvas import Sheet, check_typeset
from cp4sbi_cli.reports.labels import Label, Labelling, labels_of
from cp4sbi_cli.reports.measurement import Measurement
from cp4sbi_cli.reports.numbers import RAW, after, nominal
from cp4sbi_cli.reports.region_panels import Densities, Layer, Panel, Role
from cp4sbi_cli.reports.region_plots import corner_figure, marginals_figure, regions_figure
from cp4sbi_cli.results.describe.promises import caution, interval_remarks, is_baseline, region_name
from cp4sbi_cli.results.layout import MOST_LEVELS, MOST_OBSERVATIONS, Layout
from cp4sbi_cli.results.region_arrays import FIGURE, RegionArrays
from cp4sbi_cli.scores.targets import Target


def figure_of(
    regions: RegionArrays,
    observations: Sequence[int] | None,
    params: Sequence[str],
    corner: bool | None,
    labelling: Labelling,
) -> Sheet:
    """What is not asked for here is as it was asked of `region`."""
    layout, labels = _layout(regions, params, corner), labels_of(regions.names, labelling)
    check_typeset(labels.values())
    room = MOST_OBSERVATIONS if layout.kind != "corner" else 1
    if observations is None:
        observations = range(min(len(regions), layout.room))
        if len(observations) < len(regions):
            log.info("The plot shows the first %s of %s observations.", layout.room, len(regions))
    elif len(observations) > room:
        raise InputError(f"This figure has room for {room} of the observations. Ask for fewer.")
    shown = [_Observation(regions, i, labels, layout) for i in observations]
    remarks = ["Coverage is in doubt: the calibration rows have caveats."]
    remarks *= bool(regions.settings.caveats)
    if layout.kind == "regions":
        (target,) = layout.targets
        panels = [(one.title, one.region(target, layout.names, layout.shadows)) for one in shown]
        if layout.shadows:
            remarks.append("Shadows of the joint region, not marginal intervals")
        elif len(target.labels) == 1 and regions.has("parameters/interval"):
            remarks.append("Bars: the regions, not the central intervals.")
        if len(target.labels) != 2 and any(one.is_unknown(target) for one in shown):
            remarks.append("Ranges that are unknown are not drawn.")
        _check_drawable(regions, (panel for _, panel in panels))
        return regions_figure(panels, remarks)
    if layout.kind == "marginals":
        rows = [(one.title, [one.marginal(name) for name in layout.names]) for one in shown]
        return marginals_figure(rows, remarks + _of_titles(shown[0], rows[0][1]))
    cells = shown[0].corner()
    remarks = [shown[0].title, *remarks]
    remarks.append(
        f"The regions of {regions.settings.method} have no guarantee."
        if is_baseline(regions.settings)
        else "Each panel is calibrated on its own."
    )
    if any(not panel.layers for panel in cells.values()):
        remarks.append("Pairs with draws alone were not scored.")
    remarks += _of_titles(shown[0], [*cells.values()])
    _check_drawable(regions, cells.values())
    return corner_figure(cells, remarks)


def _layout(regions: RegionArrays, params: Sequence[str], corner: bool | None) -> Layout:
    settings, asked = regions.settings, regions.settings.figure
    if not params and corner is None:
        params, corner = asked.params, asked.corner
    names = dict.fromkeys([*settings.guarantees, *asked.targets])
    targets = [settings.recipe.target(name) for name in names]
    # A compared calibrator without intervals of its own leaves only the shadows to compare.
    own = regions.has("parameters/interval") and not asked.shadows
    return Layout.of(targets, regions.names, own, params, corner)


def _check_drawable(regions: RegionArrays, panels: Iterable[Panel]) -> None:
    if not any(panel.layers for panel in panels):
        raise InputError(
            f"{regions.label} holds no shapes for this figure. Run region with --plot, or on at "
            "most 100 observations."
        )


def _of_titles(shown: "_Observation", panels: Sequence[Panel]) -> list[str]:
    settings = shown.regions.settings
    level = "simultaneous " * settings.simultaneous + nominal(shown.alphas[0])
    titled = any(panel.measurement is not None for panel in panels)
    return [f"Titles: calibrated median, {level} interval."] * titled + interval_remarks(settings)


@dataclass(frozen=True)
class _Source:
    """The arrays behind one layer."""

    label: str
    role: Role
    rank: int
    alpha: float
    parts: Sequence[RegionArrays]  # each of one observation; the first that has an array gives it
    prefix: str = ""

    def get(self, name: str, target: Target | None = None, group: str = "") -> Array | None:
        return _first(self.parts, f"{group}{self.prefix}{name}", target, self.alpha)

    def layer(self, shape: Array, scattered: bool = False) -> Layer:
        label = f"{self.label}, {nominal(self.alpha)}" + " (draws inside)" * scattered
        return Layer(label, self.role, shape, self.rank, scattered)


@dataclass(frozen=True)
class _Observation:
    regions: RegionArrays
    number: int
    labels: Mapping[str, Label]
    layout: Layout

    @property
    def alphas(self) -> tuple[float, ...]:
        return self._own[0].settings.alphas

    @property
    def title(self) -> str:
        one = self._part("")
        remark = caution(one.get("atypical")[0], one.get("flagged")[0])
        remark += ", coverage in doubt" * (remark == "atypical x")
        name = f"Observation {self.number}" if len(self.regions) > 1 or remark else ""
        return ": ".join(filter(None, [name, remark]))

    def is_unknown(self, target: Target) -> bool:
        return bool(self._get("extent_unknown", target))

    def region(self, target: Target, names: Sequence[str], shadows: bool = False) -> Panel:
        """A target's regions, along `names`."""
        order = [target.labels.index(name) for name in names]
        layer = self._shadow if shadows else self._layer
        layers = [layer(source, target, order) for source in self._sources]
        panel = self._bare(names, tuple(one for one in layers if one is not None))
        if shadows:
            return replace(panel, shadows=True)
        return replace(panel, densities=self._densities(names[0])) if len(names) == 1 else panel

    def marginal(self, name: str) -> Panel:
        """A parameter's own intervals."""
        j = self.regions.names.index(name)
        # The intervals are calibrated even where the regions are those of a baseline.
        settings = self.regions.settings
        compared, own = settings.figure.calibrators, after(settings.recipe.repaired)
        sources = [
            replace(one, label=own) if one.role == "calibrated" and not compared else one
            for one in self._sources
        ]
        ends = [(source, source.get("interval", group="parameters/")) for source in sources]
        layers = tuple(source.layer(found[[j]]) for source, found in ends if found is not None)
        panel = self._bare([name], layers)
        return replace(panel, densities=self._densities(name), measurement=self._measured(j))

    def corner(self) -> dict[tuple[int, int], Panel]:
        """A pair that was not scored shows the posterior's draws alone."""
        layout = self.layout
        targets = {frozenset(target.labels): target for target in layout.targets}
        cells = {}
        for column, row in itertools.combinations_with_replacement(range(len(layout.names)), 2):
            names = [*dict.fromkeys((layout.names[column], layout.names[row]))]
            target = targets.get(frozenset(names))
            if row == column and not (target and self._needs_pieces(names[0])):
                cells[row, column] = self.marginal(names[0])
            else:
                cells[row, column] = self.region(target, names) if target else self._bare(names, ())
        return cells

    def _needs_pieces(self, name: str) -> bool:
        """Whether a marginal region says more than the parameter's own interval."""
        modes = self._get("parameters/separate_modes")
        if modes is None or self.regions.settings.figure.calibrators:
            return True
        return bool(modes[self.regions.names.index(name)])

    def _bare(self, names: Sequence[str], layers: tuple[Layer, ...]) -> Panel:
        columns = [self.regions.names.index(name) for name in names]
        draws = self._draws[:, columns]
        labels = tuple(self.labels[name] for name in names)
        theta = np.array([self._truth.get(name, np.nan) for name in names])
        known = None if np.isnan(theta).any() else theta
        return Panel(labels, layers, draws[~np.isnan(draws[:, 0])], known)

    def _layer(self, source: _Source, target: Target, order: list[int]) -> Layer | None:
        k = len(target.labels)
        shape = source.get("intervals" if k == 1 else "outline", target)
        if k == 2 and (shape is None or np.isnan(shape).all()):
            inside = self._draws_inside(source, target)
            if inside is not None and len(inside):
                return source.layer(inside[:, order], scattered=True)
        return None if shape is None else source.layer(shape if k == 1 else shape[:, order])

    def _shadow(self, source: _Source, target: Target, order: list[int]) -> Layer | None:
        extent = source.get("extent", target)
        return None if extent is None else source.layer(extent[order])

    def _draws_inside(self, source: _Source, target: Target) -> Array | None:
        scores, cutoff = self._get("scored_draws_score", target), source.get("cutoff", target)
        if scores is None or cutoff is None:
            return source.get("samples", target)
        columns = [self.regions.names.index(name) for name in target.labels]
        return self._draws[: len(scores)][scores <= cutoff][:, columns]

    def _densities(self, name: str) -> Densities | None:
        j = self.regions.names.index(name)
        found = [self._get(f"parameters/{one}") for one in ("edges", "density", "raw_density")]
        columns = [array[j] for array in found if array is not None and np.isfinite(array[j]).all()]
        # A constant has no density.
        spread = len(columns) == 3 and np.count_nonzero(columns[1] + columns[2]) > 1
        return Densities(*columns) if spread else None

    def _measured(self, j: int) -> Measurement | None:
        found = [self._get(f"parameters/{one}") for one in ("median", "interval", "noise")]
        values = [value for array in found if array is not None for value in np.ravel(array[j])]
        unsupported = self.alphas[0] in self.regions.settings.unsupported
        return Measurement(*values) if values and not unsupported else None

    @cached_property
    def _draws(self) -> Array:
        draws = self._get("scored_draws")
        return np.empty((0, len(self.regions.names))) if draws is None else draws

    @cached_property
    def _truth(self) -> dict[str, float]:
        settings = self.regions.settings
        truth: dict[str, float] = {}
        for target in map(settings.recipe.target, (*settings.guarantees, *settings.figure.targets)):
            if truth.keys() >= set(target.labels) or (theta := self._get("theta", target)) is None:
                continue
            truth |= dict(zip(target.labels, theta.tolist(), strict=True))
        return truth

    @cached_property
    def _own(self) -> list[RegionArrays]:
        """What was made for the figure alone comes first."""
        asked = self.regions.settings.figure
        prepared = self.number < asked.observations
        if not asked.alphas:
            return [self._part(FIGURE)] * prepared + [self._part("")]
        # At levels of its own, it serves a corner plot wholly or not at all.
        serves = {target.name for target in self.layout.targets} <= set(asked.targets)
        return [self._part(FIGURE if prepared and serves and self.layout.kind == "corner" else "")]

    @cached_property
    def _sources(self) -> list[_Source]:
        settings, first = self.regions.settings, self.alphas[0]
        name, *others = settings.figure.calibrators or [region_name(settings)]
        sources = [
            _Source(name, "calibrated", rank, alpha, self._own)
            for rank, alpha in enumerate(sorted(self.alphas[:MOST_LEVELS]))
        ]
        sources.append(_Source(RAW, "raw", 0, first, self._own, "raw_"))
        if self.number < settings.figure.observations and not settings.figure.alphas:
            for rank, other in enumerate(others):
                part = self._part(f"{FIGURE}/compare={rank}")
                sources.append(_Source(other, "other", rank, first, [part]))
            part = self._part(f"{FIGURE}/reference")
            sources.append(_Source("reference", "reference", 0, first, [part]))
        return sources

    def _part(self, group: str) -> RegionArrays:
        return self.regions.part(slice(self.number, self.number + 1), group)

    def _get(self, name: str, target: Target | None = None) -> Array | None:
        return _first(self._own, name, target, None)


def _first(
    parts: Sequence[RegionArrays], name: str, target: Target | None, alpha: float | None
) -> Array | None:
    where = name, None if target is None else target.name, alpha
    return next((part.get(*where)[0] for part in parts if part.has(*where)), None)

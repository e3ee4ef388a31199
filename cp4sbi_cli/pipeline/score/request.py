"""Settling a recipe from the user's request, the posterior and the simulations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.rows import Block, RowsInfo
from cp4sbi_cli.pipeline.rows.as_calibrated import by_name, stored_columns
from cp4sbi_cli.pipeline.rows.bounds import Bounds, settle_bounds
from cp4sbi_cli.pipeline.rows.posterior_source import plugin_probe, probe_draws
from cp4sbi_cli.pipeline.rows.scorer import Scorer
from cp4sbi_cli.pipeline.score.repaired import with_repair
from cp4sbi_cli.posteriors.plugin import UserCode, is_plugin
from cp4sbi_cli.posteriors.protocol import SAMPLER, Density, Posterior
from cp4sbi_cli.posteriors.stored import cannot_be_normalised
from cp4sbi_cli.results.repair import Repair
from cp4sbi_cli.scores.recipe import FEWEST_DRAWS, STORED, Recipe
from cp4sbi_cli.scores.table import CUSTOM, KDE_SCOTT, SCORES
from cp4sbi_cli.scores.targets import JOINT, Target, find_columns, target_columns


@dataclass(frozen=True)
class Request:
    """What the user asked of `score`."""

    score: str | None
    draws: int | None  # None: as many as there are, up to 1,000
    params: Sequence[str | int]
    transforms: Sequence[str]
    marginals: bool | Sequence[str]
    tails: tuple[float, ...] | None
    unnormalised: bool
    seed: int
    bounds: Bounds | None = None
    repair: Repair | None = None

    def __post_init__(self) -> None:
        if self.score not in (None, KDE_SCOTT, *SCORES) and not is_plugin(self.score):
            known = ", ".join([*SCORES, KDE_SCOTT])
            raise InputError(f"--score is {self.score!r}; choose {known} or file.py:name.")
        if self.draws is not None and self.draws < FEWEST_DRAWS:
            raise InputError(f"--draws is {self.draws}; it must be at least {FEWEST_DRAWS}.")
        if self.seed < 0:
            raise InputError(f"--seed is {self.seed}; it must not be negative.")
        if self.tails is not None:
            if self.score != "quantile":
                raise InputError("--tails is for --score quantile only.")
            if len(self.tails) != 2 or not 0 <= self.tails[0] < self.tails[1] <= 1:
                raise InputError("--tails must be two increasing levels, as in 0.05,0.95.")


@dataclass(frozen=True)
class Parameters:
    """The posterior's parameters among the columns of an input's θ."""

    names: tuple[str, ...]
    named: bool
    columns: tuple[int, ...]
    chosen: tuple[int, ...]  # `--params`, as indices into `names`


def find_parameters(
    info: RowsInfo, posterior: Posterior | None, first: Block, params: Sequence[str | int]
) -> Parameters:
    assert info.dim is not None
    if posterior is None:
        dim, own_names = info.draws_dim, None if info.draws_dim == info.dim else info.draws_names
    else:
        dim = posterior.info.dim or probe_draws(posterior, first.x[0]).shape[1]
        own_names = posterior.info.names
    inherited = own_names if dim == info.dim else None
    names = info.names or inherited or tuple(f"theta{i}" for i in range(info.dim))
    chosen = find_columns(params, names)
    if own_names and info.names:
        columns = by_name(info.label, info.names, own_names)
    elif dim == info.dim:
        columns = tuple(range(info.dim))
    elif dim == len(chosen):
        columns = tuple(chosen)
    else:
        raise InputError(
            f"{info.label}: θ has {info.dim} columns but the posterior has {dim} parameters. "
            "If it was trained on some of them, name those, in its order, with --params."
        )
    if strays := [names[c] for c in chosen if c not in columns]:
        raise InputError(f"--params: the posterior does not model {', '.join(strays)}.")
    return Parameters(
        own_names or tuple(names[c] for c in columns),
        bool(own_names or info.names),
        columns,
        tuple(columns.index(c) for c in chosen),
    )


def plan(
    request: Request,
    parameters: Parameters,
    info: RowsInfo,
    posterior: Posterior | None,
    first: Block,
) -> Scorer:
    """`first` holds one valid row of the input."""
    density = _stored_density(info, first) if posterior is None else posterior.info.density
    if request.unnormalised and density == "normalised":
        density = "unnormalised"
    repair, stored = request.repair, None if posterior else info
    if repair is not None and repair.carried.reshapes:
        density, stored = "normalised", None
    elif repair is not None and repair.changes and posterior is None:
        density = "none"  # the stored values are of the points before they were moved
    targets = _targets(request, parameters, density)
    custom = UserCode(request.score) if request.score and is_plugin(request.score) else None
    draws, fit_draws = _draw_counts(request.draws, targets, stored)
    adaptive = request.score != KDE_SCOTT and any(target.score == "kde" for target in targets)
    low, high = request.tails or (0.05, 0.95)
    recipe = Recipe(
        posterior=posterior.info.fingerprint if posterior else STORED,
        posterior_kind=posterior.info.kind if posterior else STORED,
        normalised=density == "normalised" or all(t.score != "hpd" for t in targets),
        steps=posterior.info.steps if posterior else None,
        draws=draws,
        fit_draws=fit_draws,
        tails=(low, high),
        custom_score=custom.fingerprint if custom else None,
        names=parameters.names,
        x_shape=info.x_shape,
        targets=targets,
        seed=request.seed,
        named=parameters.named,
        x_names=info.x_names or (posterior.info.x_names if posterior else None),
        input_dim=info.dim or 0,
        input_columns=parameters.columns,
        probe=plugin_probe(posterior, first.x[0]) if posterior else None,
        x_dtype=info.x_dtype,
        bounds=settle_bounds(request.bounds, parameters.names, posterior),
        sampler=posterior.info.sampler if posterior else SAMPLER,
        bandwidth="adaptive" if adaptive else "scott",
    )
    if repair is not None:
        recipe = with_repair(recipe, repair, info)
    draw_columns = None if posterior else stored_columns(recipe, info, parameters.columns)
    scorer = Scorer(recipe, posterior, custom, parameters.columns, draw_columns)
    ends = ([float(v) if math.isfinite(v) else None for v in s] for s in scorer.bounds(targets[0]))
    return replace(scorer, recipe=replace(recipe, marginal_bounds=tuple(zip(*ends, strict=True))))


def _stored_density(info: RowsInfo, first: Block) -> Density:
    if first.draws is None or first.draws_log_prob is None or first.theta_log_prob is None:
        if info.has_draws_log_prob or info.has_theta_log_prob:
            log.info("%s: hpd needs both /draws_log_prob and /theta_log_prob.", info.label)
        return "none"
    if cannot_be_normalised(first.draws[0], first.draws_log_prob[0]):
        log.warning("%s: /draws_log_prob is too low to be a normalised density.", info.label)
        return "unnormalised"
    return "normalised"


def _targets(request: Request, parameters: Parameters, density: Density) -> tuple[Target, ...]:
    layout = target_columns(
        parameters.names, parameters.chosen, request.transforms, request.marginals
    )
    asked = CUSTOM if is_plugin(request.score) else request.score
    asked = "kde" if asked == KDE_SCOTT else asked
    if asked == "hpd" and density == "none":
        raise InputError(
            "--score hpd needs a density, and this posterior has none (stored draws need "
            "/draws_log_prob and /theta_log_prob). Use --score kde."
        )
    if density == "unnormalised" and asked in (None, "hpd"):
        outcome = "only rank-based methods can calibrate hpd" if asked else "scoring with kde"
        log.warning("The posterior's density is not normalised: %s.", outcome)
    whole = asked or ("hpd" if density == "normalised" else "kde")
    targets = []
    for name, columns in layout.items():
        target = Target(name, tuple(columns), tuple(columns.values()), whole)
        if whole == "hpd" and not target.is_whole(len(parameters.names)):
            if asked and name == JOINT:
                raise InputError(
                    "--score hpd needs the density of the target, but the posterior's is of all "
                    "its parameters. Use --score kde, or a posterior trained for the target."
                )
            target = Target(name, target.labels, target.columns, "kde")
        targets.append(target)
    return tuple(targets)


def _draw_counts(
    asked: int | None, targets: Sequence[Target], stored: RowsInfo | None
) -> tuple[int, int]:
    """The draws to rank against, and the draws that define the score."""
    sets = 1 if all(target.score == "hpd" for target in targets) else 2
    draws = min(asked or 1000, stored.n_draws // sets) if stored else asked or 1000
    if stored is not None and draws < FEWEST_DRAWS:
        raise InputError(
            f"{stored.label} has {stored.n_draws} draws per row; "
            f"this score needs at least {sets * FEWEST_DRAWS}."
        )
    if stored is not None and asked is not None and draws < asked:
        use = f"{draws:,} to define the score and {draws:,} to rank it" if sets == 2 else "them all"
        log.warning(
            "%s has %s draws per row, fewer than the %s that --draws %s takes; using %s.",
            *(stored.label, f"{stored.n_draws:,}", f"{sets * asked:,}", asked, use),
        )
    return draws, draws * (sets - 1)

"""Rows whose θ came from a proposal: each one's prior over proposal, and their observation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import h5py
import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.precision import as_float32
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Block, Expected, RowsInfo, Source
from cp4sbi_cli.inputs.screening import screen
from cp4sbi_cli.inputs.sources import source_paths
from cp4sbi_cli.pipeline.rows.as_calibrated import Opened, Weighing
from cp4sbi_cli.pipeline.rows.reuse import blocks_of
from cp4sbi_cli.pipeline.rows.scorer import Scorer, row_hash
from cp4sbi_cli.posteriors.protocol import Posterior, Prior
from cp4sbi_cli.rounds.neighbourhood import Observation
from cp4sbi_cli.rounds.support import share_reached
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.summaries import kept_x
from cp4sbi_cli.scores.targets import JOINT
from cp4sbi_cli.storage.store import stored_kind

UNKNOWN_PRIOR = (
    "The weights need the prior's density, which this posterior does not give. Add "
    "/prior_log_prob to the rows, give a plugin prior_log_prob(theta), or pack an sbi posterior "
    "again if an earlier release packed it."
)
_CUT = (
    "The proposal is cut off inside the prior, as a truncated prior is (or their densities are not "
    "normalised). No weight makes up for the θ beyond the cut, so regions hold too little unless "
    "it is far from the posterior. Draw the rows with `cp4sbi propose`."
)
_WHOLE, _MOST_TO_MEASURE = 0.9, 5_000


def one_observation(
    source: Source, expected: Expected, reading: ReadOptions, nan_padding: bool = False
) -> tuple[RowsInfo, Block]:
    if [stored_kind(path) for path in source_paths(source)] == ["round"]:
        with h5py.File(source_paths(source)[0]) as file:
            source = {"x": file["near"][:][None]} if "near" in file else source
    with open_rows(source, "observations", expected, reading) as rows:
        if rows.info.n > 1 and expected.x_shape is None and rows.info.x_shape == (1,):
            # Since there is to be one, a list of numbers is one x.
            return one_observation(source, replace(expected, x_shape=(rows.info.n,)), reading)
        if rows.info.n != 1:
            raise InputError(
                f"{rows.info.label}: {rows.info.n:,} observations, but a round is for one."
            )
        screen(rows, simulations=False, prior=None, columns=None, nan_padding=nan_padding)
        return rows.info, rows.read(np.arange(1))


def read_near(source: Source, recipe: Recipe, nan_padding: bool = True) -> Array:
    """The x that --near gives. The options for reading are about the simulations."""
    expected = Expected(x_shape=recipe.x_shape, x_names=recipe.x_names, x_dtype=recipe.x_dtype)
    return one_observation(source, expected, ReadOptions(), nan_padding)[1].x[0]


def weighed(
    opened: Opened, near: Source | None = None, proposal: Posterior | None = None
) -> Opened:
    """Rows from the prior stay as they are. `proposal`, given `near`, is what θ was drawn from."""
    info, scorer = opened.rows.info, opened.scorer
    if proposal is not None and info.proposed:
        raise InputError(f"{info.label} has its own /proposal_log_prob. Drop --proposal.")
    if proposal is None and not info.proposed:
        if near is not None:
            raise InputError(
                f"--near is for rows from a proposal, and {info.label} has no /proposal_log_prob. "
                "Add it, or name the posterior that they were drawn from: --proposal."
            )
        return opened
    padded = scorer.posterior is not None and scorer.posterior.info.nan_padding
    given = list(info.near) if near is None else [read_near(near, scorer.recipe, padded)]
    if any(not np.array_equal(x, given[0], equal_nan=True) for x in given):
        raise InputError(f"{info.label}: the files were proposed for different observations.")
    if proposal is not None and not given:
        raise InputError("--proposal needs the observation that it was given: --near.")
    density = None if proposal is None else _density_of(proposal, given[0], scorer.recipe)
    log_ratio = np.full(info.n, np.nan)
    for block in blocks_of(opened):
        log_ratio[block.row] = _log_ratio(opened, block, density)
    if len(bad := opened.kept[~np.isfinite(log_ratio[opened.kept])]):
        raise InputError(
            f"{opened.rows.locate(bad[0])} has a θ to which the prior or the proposal gives no "
            "density. Check that they are the ones that made these rows."
        )
    observation = _summarised(scorer, given[0]) if given else None
    made_by = proposal.info.fingerprint if proposal else ""
    if proposal is None and _is_cut(opened):
        log.warning("%s", _CUT)
        opened = replace(opened, caveats=(*opened.caveats, _CUT))
    return replace(opened, weighing=Weighing(log_ratio, observation, made_by))


def _is_cut(opened: Opened) -> bool:
    """From rows of the whole input, failed ones too, so that every shard finds the same."""
    n = opened.rows.info.n
    some = replace(opened, kept=np.arange(0, n, -(-n // _MOST_TO_MEASURE)))
    blocks = [(b.theta, b.proposal_log_prob, _log_ratio(opened, b, None)) for b in blocks_of(some)]
    theta, log_proposal, log_ratio = map(np.concatenate, zip(*blocks, strict=True))
    span, density, scorer = np.full(theta.shape[1], np.inf), None, opened.scorer
    if (own := scorer.parameters(theta)).shape == theta.shape:
        theta, prior = own, scorer.prior
        span = span if prior is None else prior.high - prior.low
        if scorer.posterior is not None and scorer.posterior.info.prior_log_prob is not None:
            density = partial(log_prior_within, prior, scorer.posterior.info.prior_log_prob)
    return share_reached(theta, log_proposal, log_ratio, span, density) < _WHOLE


def _density_of(proposal: Posterior, x: Array, recipe: Recipe) -> Callable[[Array], Array]:
    info = proposal.info
    if info.density == "none":
        raise InputError("--proposal has no density. Draw a round with `cp4sbi propose` instead.")
    named = info.names is not None and recipe.named
    unlike = info.dim not in (None, len(recipe.names)) or info.x_shape not in (None, x.shape)
    if unlike or (named and info.names != recipe.names):
        raise InputError("--proposal must have the parameters and the x of --posterior, in order.")
    return proposal.given(x.astype(info.x_dtype)).log_prob


def _log_ratio(opened: Opened, block: Block, density: Callable[[Array], Array] | None) -> Array:
    assert block.theta is not None
    theta, posterior = opened.scorer.parameters(block.theta), opened.scorer.posterior
    proposed = block.proposal_log_prob if density is None else density(theta)
    assert proposed is not None
    if block.prior_log_prob is not None:
        return block.prior_log_prob - proposed
    if density is None and theta.shape != block.theta.shape:
        raise InputError(
            f"{opened.rows.info.label} has parameters that the posterior does not model. Add "
            "/prior_log_prob, over the same parameters as /proposal_log_prob."
        )
    if posterior is None or posterior.info.prior_log_prob is None:
        raise InputError(f"{opened.rows.info.label} has /proposal_log_prob. {UNKNOWN_PRIOR}")
    return posterior.info.prior_log_prob(theta) - proposed


def log_prior_within(
    support: Prior | None, density: Callable[[Array], Array] | None, theta: Array
) -> Array:
    """(n,) −inf outside the support, where a user's density is not asked."""
    inside = np.ones(len(theta), bool) if support is None else support.contains(theta)
    values = np.where(inside, 0.0, -np.inf)
    if density is not None and inside.any():
        values[inside] = density(theta[inside])
    return values


def observation_of(x: Array, embedded: bool) -> Observation:
    digest = f"{row_hash(None, as_float32(x)):016x}"
    return Observation(digest, tuple(np.nan_to_num(kept_x(x[None], embedded)[0]).tolist()))


def _summarised(scorer: Scorer, x: Array) -> Observation:
    if scorer.posterior is None:
        return observation_of(x, embedded=False)
    arrays = scorer(Block(np.arange(1), x[None]))
    if arrays["flagged"][0]:
        raise InputError(
            "At the observation, the posterior has almost no mass inside the prior. Check that it "
            "was trained for this observation."
        )
    mean = tuple(arrays[f"{scorer.recipe.target(JOINT).group}/mean"][0].tolist())
    return replace(observation_of(x, embedded=not arrays["x"].size), mean=mean)

"""`propose`: the parameters to simulate, to calibrate for one observation."""

from functools import partial
from typing import Any

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array, PathLike, are_whole
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import source_paths
from cp4sbi_cli.inputs.rows import Source
from cp4sbi_cli.pipeline.rows.bounds import Bounds, settle_bounds, stated_prior
from cp4sbi_cli.pipeline.rows.posterior_source import (
    PosteriorSource,
    expected_of,
    files_behind,
    open_posterior,
)
from cp4sbi_cli.pipeline.rows.user_prior import log_density_of
from cp4sbi_cli.pipeline.rows.weighing import UNKNOWN_PRIOR, log_prior_within, one_observation
from cp4sbi_cli.posteriors.drawing import draw, row_rng
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.results.arguments import as_count
from cp4sbi_cli.results.round import Round
from cp4sbi_cli.rounds.neighbourhood import FEWEST_ROWS
from cp4sbi_cli.rounds.proposal import draw_proposal
from cp4sbi_cli.storage.atomic import check_output
from cp4sbi_cli.storage.provenance import Provenance

_DRAWS = 4_000
_MOST_PARAMETERS = 100


def propose(
    observation: Source,
    posterior: PosteriorSource | None = None,
    n: int = 2000,
    *,
    prior: Any = None,
    widen: float = 1.0,
    bounds: Bounds | None = None,
    seed: int = 0,
    output: PathLike | None = None,
    force: bool = False,
    loading: LoadOptions = LoadOptions(),
    reading: ReadOptions = ReadOptions(),
) -> Round:
    """Draw n rows of θ around one observation. Simulate them, add "x", and `score` the result.

    Without `posterior`, `observation` also holds its "draws". `prior` is a torch distribution, a
    frozen SciPy one or a list of either, for a posterior that does not know its prior's density.
    The other arguments are the options of `cp4sbi propose`.
    """
    limits.check("-n", n := as_count("-n", n), limits.ROWS)
    if n < FEWEST_ROWS:
        raise InputError(f"-n is {n}, but calibration takes at least {FEWEST_ROWS} rows.")
    if not 0.5 <= widen <= 100:
        raise InputError(f"--widen is {widen:g}; it must be from 0.5 to 100.")
    if output is not None:
        inputs = [*source_paths(observation), *files_behind(posterior, *loading.imports)]
        check_output(output, force, inputs)
    model = open_posterior(posterior, loading)
    padded = model is not None and model.info.nan_padding
    info, block = one_observation(observation, expected_of(model), reading, padded)
    # A stream of its own, as the draws that are scored must not have chosen the rows.
    rng = row_rng(as_count("--seed", seed), block.x[0], "proposal")
    if model is None:
        assert block.draws is not None
        draws, names = block.draws[0], info.draws_names
    else:
        drawn = draw(model.given(block.x[0]), model.info.prior, _DRAWS, rng)
        draws, names = drawn.theta[: 0 if drawn.flagged else None], model.info.names
    labels = names or [f"theta{j}" for j in range(draws.shape[1])]
    support = stated_prior(settle_bounds(bounds, labels, model), model)
    known = None if model is None else model.info.prior_log_prob
    density = known if prior is None else log_density_of(prior)
    log_prior = partial(log_prior_within, support, density)
    draws = rng.permutation(draws[np.isfinite(log_prior(draws))])[:_DRAWS]
    _check_draws(info.label, draws, list(labels))
    ends = np.tile([-np.inf, np.inf], (len(labels), 1))
    if support is not None:
        ends = np.column_stack([support.low, support.high])
    theta, log_prob = draw_proposal(draws, log_prior, ends, n, widen, rng)
    arrays = {"theta": theta, "proposal_log_prob": log_prob, "near": block.x[0]}
    if density is None:
        log.warning(f"The round cannot be scored as it is. {UNKNOWN_PRIOR}")
    else:
        arrays["prior_log_prob"] = log_prior(theta)
    used = {"posterior": model.info.fingerprint} if model else {}
    result = Round(arrays | ({"names": list(names)} if names else {}), Provenance(used, seed))
    if output is not None:
        result.save(output, force)
        result.label = str(output)
    return result


def _check_draws(label: str, draws: Array, names: list[str]) -> None:
    limits.check("For propose, the number of parameters", len(names), _MOST_PARAMETERS)
    if len(draws) < (needed := 10 * len(names) + 10):
        raise InputError(
            f"{label}: fewer than {needed} of the posterior's draws lie inside the prior. Check "
            "that the posterior was trained for this observation."
        )
    for name, column in zip(names, draws.T, strict=True):
        if are_whole(column) or len(np.unique(column)) < 10:
            raise InputError(
                f"{name} is discrete or constant, and propose draws continuous parameters only. "
                "Use your own proposal, with /proposal_log_prob and --near."
            )

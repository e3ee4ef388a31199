"""The neighbourhood in which rows from a proposal calibrate, or test."""

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.rows import Source
from cp4sbi_cli.methods.shapes import CdfShape
from cp4sbi_cli.pipeline.rows.weighing import observation_of, read_near
from cp4sbi_cli.results.scores import Scores
from cp4sbi_cli.rounds.neighbourhood import Neighbourhood, Observation, choose_neighbourhood
from cp4sbi_cli.scores.targets import JOINT


def neighbourhood_of(scores: Scores, near: Source | None = None) -> Neighbourhood | None:
    """None for rows from the prior."""
    if (log_ratio := scores.log_ratio) is None:
        if near is not None:
            raise InputError(
                f"--near is for rows from a proposal, and those behind {scores.label} had no "
                "/proposal_log_prob. Add it and score again; for rows from the prior, drop --near."
            )
        return None
    observation, table = _observation(scores, near), scores.table()
    if (flagged := table.flagged).all():
        raise InputError(f"{scores.label}: every row is flagged. Check the posterior.")
    rows, theta = table.take(~flagged), scores.arrays[f"{scores.recipe.target(JOINT).group}/theta"]
    levels = CdfShape().conform(rows)
    return choose_neighbourhood(rows, theta[~flagged], log_ratio[~flagged], observation, levels)


def _observation(scores: Scores, near: Source | None) -> Observation:
    stored = [origin.near for origin in scores.origins if origin.near is not None]
    if near is not None:
        given = observation_of(read_near(near, scores.recipe), not scores.arrays["x"].size)
        return next((one for one in stored if one.fingerprint == given.fingerprint), given)
    if not stored:
        raise InputError(
            f"The rows behind {scores.label} come from a proposal. Name the observation that they "
            "are for: give --near to score or to calibrate."
        )
    if len({one.fingerprint for one in stored}) > 1:
        raise InputError(f"{scores.label}: the rounds were proposed for different observations.")
    return stored[0]

"""A calibrator, as a paper's methods section would describe it."""

from typing import TYPE_CHECKING

from cp4sbi_cli.repairs.carried import MOST_ROWS
from cp4sbi_cli.reports.numbers import nominal
from cp4sbi_cli.scores.targets import JOINT

if TYPE_CHECKING:
    from cp4sbi_cli.results.calibrator import Calibrator


def methods_sentence(calibrator: "Calibrator") -> str:
    recipe, level, own = calibrator.recipe, nominal(calibrator.alpha), calibrator.parameters
    guarantee, score = calibrator.targets[JOINT].guarantee, recipe.target(JOINT).score
    score = "kde-scott" if (score, recipe.bandwidth) == ("kde", "scott") else score
    tool = (
        f"cp4sbi {calibrator.provenance.tool_version} (method {calibrator.method}, score {score}, "
        f"{recipe.draws:,} posterior draws per simulation)"
    )
    if guarantee == "none":
        return f"We computed {level} credible regions with {tool}; they have no coverage guarantee."
    start = "We calibrated"
    if recipe.repair is not None and recipe.repaired:
        start = (
            f"After correcting the posterior's {recipe.repair.changes} on "
            f"{min(len(recipe.repair.row_hashes), MOST_ROWS):,} other simulations, we calibrated"
        )
    what = "credible regions" + " and parameter intervals" * (own is not None)
    rows = f"{calibrator.rows:,} held-out simulations"
    if calibrator.dropped:
        rows += f" (leaving out {calibrator.dropped:,} that failed)"
    over = f"{'valid ' * bool(calibrator.dropped)}simulations"
    if calibrator.neighbourhood is None:
        over += " from the prior, though not for each observation"
    else:
        rows += f", importance-weighted to {calibrator.effective_rows:,} effective ones"
        over += " near the observation"
    bound = "at least" if guarantee == "exact" else "approximately"
    claim = f"coverage is {bound} {level} on average over {over}"
    if calibrator.confidence:
        claim = f"with probability {calibrator.confidence:g}, {claim}"
    if calibrator.caveats:
        claim = "the coverage guarantee is in doubt for these simulations [state the caveats]"
    return (
        f"{start} {level} {what} by conformal prediction (Cabezas et al. 2025, arXiv:2508.17077) "
        f"with {tool} on {rows}; {claim}."
    )

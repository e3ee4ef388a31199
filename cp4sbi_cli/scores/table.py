"""The built-in scores by name."""

from collections.abc import Sequence
from itertools import compress

from cp4sbi_cli.scores.adaptive import adaptive_kde, adaptive_kdes
from cp4sbi_cli.scores.hpd import hpd
from cp4sbi_cli.scores.kde import Kde
from cp4sbi_cli.scores.pcp import Pcp
from cp4sbi_cli.scores.protocol import Evidence, Score, ScoreFunction
from cp4sbi_cli.scores.quantile import Quantile
from cp4sbi_cli.scores.symmetric import Symmetric

# The density estimates behind kde, by the name of their rule in a recipe.
BANDWIDTHS: dict[str, Score] = {"scott": Kde, "adaptive": adaptive_kde}

# How a user asks for kde with Scott's rule. It is recorded as kde, like released calibrators'.
KDE_SCOTT = "kde-scott"

SCORES: dict[str, Score] = {
    "hpd": hpd,
    "kde": lambda evidence: BANDWIDTHS[evidence.bandwidth](evidence),
    "symmetric": Symmetric,
    "quantile": Quantile,
    "pcp": Pcp,
}

# Scores that are −log of a density.
LOG_DENSITIES = frozenset({"hpd", "kde"})

# The name under which a score from the user's own file is recorded.
CUSTOM = "custom"


def score_functions(asked: Sequence[tuple[str, Evidence]]) -> list[ScoreFunction]:
    """Each named score on its evidence. Those that are quicker to fit together are fitted so."""
    together = [name == "kde" and evidence.bandwidth == "adaptive" for name, evidence in asked]
    fitted = iter(adaptive_kdes([evidence for _, evidence in compress(asked, together)]))
    return [
        next(fitted) if shared else SCORES[name](evidence)
        for (name, evidence), shared in zip(asked, together, strict=True)
    ]

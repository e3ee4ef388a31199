"""The built-in scores by name."""

from cp4sbi_cli.scores.adaptive import adaptive_kde
from cp4sbi_cli.scores.hpd import hpd
from cp4sbi_cli.scores.kde import Kde
from cp4sbi_cli.scores.pcp import Pcp
from cp4sbi_cli.scores.protocol import Score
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

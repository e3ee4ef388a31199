"""The built-in scores by name."""

from cp4sbi_cli.scores.hpd import hpd
from cp4sbi_cli.scores.kde import Kde
from cp4sbi_cli.scores.pcp import Pcp
from cp4sbi_cli.scores.protocol import Score
from cp4sbi_cli.scores.quantile import Quantile
from cp4sbi_cli.scores.symmetric import Symmetric

SCORES: dict[str, Score] = {
    "hpd": hpd,
    "kde": Kde,
    "symmetric": Symmetric,
    "quantile": Quantile,
    "pcp": Pcp,
}

# Scores that are −log of a density.
LOG_DENSITIES = frozenset({"hpd", "kde"})

# The name under which a score from the user's own file is recorded.
CUSTOM = "custom"

"""The highest-posterior-density score, −log q(θ | x)."""

from cp4sbi_cli.scores.protocol import Evidence, ScoreFunction


def hpd(evidence: Evidence) -> ScoreFunction:
    log_prob = evidence.log_prob
    if log_prob is None:
        raise ValueError("the hpd score needs a density")
    return lambda points: -log_prob(points)

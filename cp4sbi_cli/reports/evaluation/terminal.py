"""Moved; kept until its callers follow."""

from cp4sbi_cli.results.describe.evaluation.terminal import show_evaluation

__all__ = ["show_evaluation"]

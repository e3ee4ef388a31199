"""Moved; kept until its callers follow."""

from cp4sbi_cli.results.describe.scores import scores_document, show_scores

__all__ = ["scores_document", "show_scores"]

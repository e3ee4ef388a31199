"""Moved; kept until its callers follow."""

from typing import Any

from cp4sbi_cli.reports.terminal import show
from cp4sbi_cli.results.describe.scores import scores_blocks, scores_document

__all__ = ["scores_document", "show_scores"]


def show_scores(console: Any, result: Any) -> None:
    show(console, scores_blocks(result))

"""Moved; kept until its callers follow."""

from typing import Any

from cp4sbi_cli.results.evaluation import check_reports

__all__ = ["check_reports", "write_reports"]


def write_reports(evaluation: Any, reports: Any, force: bool) -> None:
    evaluation.report(*reports, force=force)

"""Moved; kept until its callers follow."""

from cp4sbi_cli.results.describe.evaluation.writing import check_reports, write_reports

__all__ = ["check_reports", "write_reports"]

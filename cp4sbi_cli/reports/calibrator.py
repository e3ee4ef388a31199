"""Moved; kept until its callers follow."""

from cp4sbi_cli.results.describe.calibrator import calibrator_document, show_calibrator

__all__ = ["calibrator_document", "show_calibrator"]

"""Moved; kept until its callers follow."""

from typing import Any

from cp4sbi_cli.reports.terminal import show
from cp4sbi_cli.results.describe.calibrator import calibrator_blocks, calibrator_document

__all__ = ["calibrator_document", "show_calibrator"]


def show_calibrator(console: Any, result: Any) -> None:
    show(console, calibrator_blocks(result))

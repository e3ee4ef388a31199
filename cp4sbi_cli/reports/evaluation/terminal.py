"""Moved; kept until its callers follow."""

from typing import Any


def show_evaluation(console: Any, evaluation: Any) -> None:
    evaluation.show(console)

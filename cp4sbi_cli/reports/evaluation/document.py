"""Moved; kept until its callers follow."""

from cp4sbi_cli.results.describe.evaluation.document import evaluation_document

__all__ = ["evaluation_document"]

"""Scores: from one row's posterior, the function s(·; x)."""

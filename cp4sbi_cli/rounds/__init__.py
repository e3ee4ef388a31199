"""Calibrating for one observation, on rows whose θ came from a proposal."""

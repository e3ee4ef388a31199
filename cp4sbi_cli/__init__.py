"""Conformal calibration of credible regions for simulation-based inference."""

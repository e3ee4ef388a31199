"""Calibration methods: from scored rows, a rule that gives the cutoff t(x)."""

"""`calibrate`: from scored rows to a calibrator."""

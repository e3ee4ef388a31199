"""The steps as plain functions: the Python API."""

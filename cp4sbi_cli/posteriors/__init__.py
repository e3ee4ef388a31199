"""Posteriors: for one x, draws and, where there is one, a log-density."""

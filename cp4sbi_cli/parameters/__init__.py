"""Each parameter on its own: a calibrated median, interval and draws. See docs/intervals.md."""

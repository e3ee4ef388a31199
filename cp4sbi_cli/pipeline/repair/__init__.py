"""`repair`: from training simulations to a correction of the posterior."""

"""`score`: from simulations to scored rows."""

"""What each result says of itself, as the plain data that `reports` sets."""

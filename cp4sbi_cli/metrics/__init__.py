"""Coverage, conditional error and gates."""

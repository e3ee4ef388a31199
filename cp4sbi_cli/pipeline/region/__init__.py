"""`region`: from observations to their intervals and regions."""

"""The one reader of input: simulations, observations, stored draws and references."""

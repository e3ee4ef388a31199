"""The steps of `evaluate`: matching inputs to calibrators, the costly passes, and measuring."""

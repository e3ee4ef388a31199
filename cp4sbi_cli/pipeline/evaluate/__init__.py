"""`evaluate`: matching inputs to calibrators, the costly passes, and measuring."""

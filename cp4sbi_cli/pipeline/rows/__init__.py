"""The row code that the steps share."""

"""Correcting a posterior's location, scale and shape. Only `training` imports torch."""

"""Posteriors that integrate a learned field: diffusion (NPSE) and flow matching (FMPE)."""

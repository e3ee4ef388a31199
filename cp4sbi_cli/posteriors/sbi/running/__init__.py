"""Posteriors that run sbi's own objects in torch, beneath sbi's sampling loops."""

"""Gaussian fields seen through thresholds."""

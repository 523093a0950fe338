"""Conditioning on the observed cells: fills, draws, validation and residuals."""

"""Sparse factors, selected inverses, eigenvalue bounds and FFT kernels."""

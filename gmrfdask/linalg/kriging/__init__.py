"""Kriging on a lattice with gaps, under any stationary covariance given as a table."""

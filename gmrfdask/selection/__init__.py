"""Lattice statistics, conditional least squares, and the choice of a neighbourhood."""

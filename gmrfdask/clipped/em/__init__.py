"""Gibbs sampling of the field behind a class map, and EM on its draws."""

"""The maximum-likelihood precision on a given graph."""

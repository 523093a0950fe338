"""Variograms, kriging weights and the likelihood of a covariance family."""

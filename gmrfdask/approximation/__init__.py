"""A GMRF fitted to a given covariance."""

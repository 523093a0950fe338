"""Models of random fields: covariance families, GMRFs, circulant algebra, simulation."""

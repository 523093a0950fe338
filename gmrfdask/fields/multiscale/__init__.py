"""A field as a sum of GMRFs at several scales: its covariance, its model and its simulation."""

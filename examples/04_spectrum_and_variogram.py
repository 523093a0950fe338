"""
Spectrum and variogram
======================

Three views of one gappy field: its spectrum, its variogram, and its likelihood.
"""

import numpy as np

import gmrfdask as gd

truth = gd.Matern(scale=4, smoothness=1, nugget=0.02)
field = gd.simulate(truth, shape=(96, 96), samples=4, seed=0).compute()
field[:, 30:50, 20:70] = np.nan

spectrum = gd.power_spectrum(field)
print(f"Spectral slope: {spectrum.slope:.2f}")

by_variogram = gd.variogram(field, max_lag=16).fit(gd.Matern)
print("Truth:        ", truth)
print("By variogram: ", by_variogram.covariance)

# Only the likelihood says how precise the estimates are.
by_likelihood = gd.fit_covariance(field, gd.Matern)
print(by_likelihood)

spectrum.with_model(by_likelihood).plot().savefig("spectrum.png")

"""
Find change points
==================

Find where a rate of events jumps: in one series, then in every pixel of an archive.
"""

import numpy as np
import pandas as pd

import gmrfdask as gd

rng = np.random.default_rng(0)

counts = rng.poisson(np.repeat([3.0, 7.0, 4.0], [150, 100, 150]))
found = gd.change_points(counts, noise="poisson", seed=0)
print(found)  # the true changes are at 150 and 250
found.plot().savefig("change_points.png")

# A season, a trend and autocorrelated noise are recognised, and are not taken for changes.
month = np.arange(240)
noise = np.convolve(rng.normal(size=260), 0.6 ** np.arange(21), "valid")
record = noise + 3 * np.sin(2 * np.pi * month / 12) + month / 30 - 6 * (month >= 150)
print(gd.change_points(pd.Series(record, pd.date_range("2000", periods=240, freq="MS")), seed=0))

# The rate doubles in a disc, first at its centre and later towards its rim.
time, y, x = np.ogrid[:120, -20:20, -20:20]
radius = np.hypot(y, x)
archive = rng.poisson(np.where((radius < 15) & (time >= 30 + 4 * radius), 8.0, 4.0))
mapped = gd.change_points(archive, noise="poisson", fdr=0.05, seed=0)
print(mapped)
mapped.plot().savefig("change_maps.png")

"""
Area rainfall from classes
==========================

From a map of rain classes to its area rainfall, with an error bar.
"""

import gmrfdask as gd

# A stand-in for a radar image: dry, light, moderate and heavy rain.
hidden = gd.simulate(gd.Spherical(scale=20), shape=(256, 256), seed=0)
classes = gd.clip_field(hidden, [0.5, 1.3, 2.0])

fit = gd.fit_clipped(classes, gd.Spherical, seed=0)
print(fit)

# Neighbouring cells rain together, so the error is many times that of independent cells.
rain = gd.area_average(classes, fit, values=[0, 0.4, 2.2, 9], replicates=200, seed=0)
print(rain)

fit.plot().savefig("clipped_fit.png")

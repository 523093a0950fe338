"""
Fill gaps
=========

Fill the holes in a field, with intervals; then find a bad pixel.
"""

import numpy as np

import gmrfdask as gd

truth = gd.simulate(gd.Exponential(scale=6), shape=(64, 64), seed=0).to_numpy().squeeze()
x = truth.copy()
x[30:40, 20:36] = np.nan
x[np.random.default_rng(0).random(x.shape) < 0.05] = np.nan
gap = np.isnan(x)

model = gd.fit_field(x)
print(model)
scene = gd.fill_with_uncertainty(x, model).compute()
covered = ((scene.lower <= truth) & (truth <= scene.upper)).to_numpy()[gap]
print(f"The 95% intervals hold the truth at {covered.mean():.0%} of the missing cells.")

# Without the truth, hide observed cells to learn how good the filling is.
score = gd.validate_fill(x, model, seed=0)
print(score)
score.plot().savefig("filling.png")

# A stencil predicts each cell from its neighbours, which shows up spikes.
stencil = gd.fit_gmrf(x, order=2, isotropic=True)
x[50, 50] = 8.0
print(gd.find_outliers(x, stencil))

"""Fill the holes in a field, with intervals; then find a bad pixel."""

import numpy as np

import gmrfdask as gd

truth = gd.simulate(gd.Exponential(scale=6), shape=(96, 96), seed=0).to_numpy().squeeze()
x = truth.copy()
x[30:50, 20:45] = np.nan
x[np.random.default_rng(0).random(x.shape) < 0.05] = np.nan
gap = np.isnan(x)

model = gd.fit_gmrf(x, order=2, isotropic=True)
scene = gd.fill_with_uncertainty(x, model).compute()
covered = ((scene.lower <= truth) & (truth <= scene.upper)).to_numpy()[gap]
print(f"The 95% intervals hold the truth at {covered.mean():.0%} of the missing cells.")

# Without the truth, hide observed cells to learn how good the filling is.
score = gd.validate_fill(x, model, holes=(1, 6), seed=0)
print(score)
score.plot().savefig("filling.png")

x[70, 70] = 8.0
print(gd.find_outliers(x, model))

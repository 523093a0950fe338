"""
Fill and simulate rain
======================

Fill holes in rain, find the chance of a downpour in them, and simulate more rain like it.
"""

import matplotlib.pyplot as plt
import numpy as np

import gmrfdask as gd

weather = gd.simulate(gd.Matern(scale=4, smoothness=1), shape=(48, 48), samples=3, seed=0)
truth = (3 * np.maximum(weather.to_numpy() - 0.2, 0) ** 2).round(1)
x = truth.copy()
x[(np.random.default_rng(0).random((3, 16, 16)) < 0.2).repeat(3, 1).repeat(3, 2)] = np.nan
gap = np.isnan(x)

model = gd.fit_field(x, powers=[2], time=False)  # the dry cells and the skew are found
print(model)
scene = gd.fill_with_uncertainty(x, model, exceed=[2]).compute()
filled, chance = scene["filled"].to_numpy()[gap], scene["exceeds_2"].to_numpy()[gap]
print(f"The holes held {truth[gap].sum():.0f} mm, and are filled with {filled.sum():.0f}.")
print(f"{np.sum(truth[gap] > 2)} of their cells were above 2 mm; {chance.sum():.0f} were expected.")

fields = gd.simulate(model, shape=(256, 256), samples=4, seed=0).to_numpy()
print(f"Dry: {np.mean(truth == 0):.0%} of the data, and {np.mean(fields == 0):.0%} of simulations.")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
maps = {"With holes": x[0], "Filled": scene["filled"][0], "Simulated": fields[0, :48, :48]}
for panel, (title, values) in zip(axes, maps.items(), strict=True):
    panel.imshow(values, cmap="GnBu", vmin=0, vmax=8)
    panel.set(title=title, facecolor="0.7")
figure.savefig("rain.png")

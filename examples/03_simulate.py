"""
Simulate fields
===============

Draw Gaussian fields: an ensemble, and a corner of one far larger than memory.
"""

import matplotlib.pyplot as plt

import gmrfdask as gd

covariance = gd.Matern(scale=3, smoothness=1, anisotropy=2, angle=30)

fields = gd.simulate(covariance, shape=(256, 256), samples=20, seed=0)
neighbours = (fields * fields.shift(x=1)).mean().compute()
print(f"covariance one column apart: {neighbours:.3f}; the model's: {covariance(0, 1):.3f}")
fields[:3].plot.imshow(col="sample", yincrease=False)
plt.savefig("fields.png")

# Nothing is drawn until it is needed, and a cell has the same value however it is reached.
huge = gd.simulate(covariance, shape=(100_000, 100_000), seed=0)
print(f"{huge.nbytes / 1e9:.0f} GB, by {huge.attrs['method']}")
gd.write_lattice(huge[:, 50_000:50_500, 50_000:50_500], "piece.zarr", overwrite=True)

"""
Approximate a covariance
========================

Replace a dense covariance by a sparse precision matrix, on a torus and on an island.
"""

import numpy as np

import gmrfdask as gd

covariance = gd.Exponential(scale=2, nugget=0.1)

for criterion in ("cmls", "kl", "correlation"):
    fit = gd.approximate(covariance, shape=(64, 64), size=5, criterion=criterion)
    print(f"{criterion:>12}: zeta {fit.measures['zeta']:.1e}, kl {fit.measures['kl']:.2f}")

y, x = np.mgrid[-12:13, -20:21]
island = gd.approximate(covariance, domain=(y / 12) ** 2 + (x / 20) ** 2 < 1, size=5)
print(island)
print(f"{island.precision.nnz:,} entries in place of {island.precision.shape[0] ** 2:,}")
island.plot().savefig("approximation.png")

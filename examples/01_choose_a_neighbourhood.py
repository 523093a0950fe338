"""
Choose a neighbourhood
======================

Simulate from a known GMRF, find it again, and keep the result.
"""

import gmrfdask as gd

truth = gd.GMRF([[0.05, 0.1, 0], [0.3, 0, 0.3], [0, 0.1, 0.05]])
x = gd.simulate(truth, shape=(200, 200), samples=8, seed=0)

# One read of the data serves every later question about discs up to this radius.
stats = gd.lattice_stats(x, radius=4)
chosen = gd.select_neighbourhood(stats)
print(chosen)
chosen.plot().savefig("selection.png")
print(gd.fit_gmrf(stats, order=1, isotropic=True))

chosen.save("selection.zarr", overwrite=True)
gd.write_report(gd.load("selection.zarr"), "selection.html", overwrite=True)

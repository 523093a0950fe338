"""
Run on a cluster
================

The same selection on threads and on a cluster, with a checkpoint in case the run is stopped.
"""

import gmrfdask as gd

if __name__ == "__main__":  # Worker processes import this file again.
    field = gd.simulate(gd.Exponential(scale=3), shape=(512, 512), samples=8, seed=0)
    gd.write_lattice(field, "archive.zarr", overwrite=True)
    archive = gd.open_lattice("archive.zarr")

    on_threads = gd.select_neighbourhood(archive, radius=3)

    # For a running cluster: gd.connect(scheduler="tcp://host:8786")
    with gd.connect(workers=2), gd.checkpoint("archive.checkpoint", resume=True):
        on_cluster = gd.select_neighbourhood(archive, radius=3)

    difference = abs(on_cluster.model.stencil - on_threads.model.stencil).max()
    print(f"Order {on_threads.order} on threads, order {on_cluster.order} on two workers.")
    print(f"The coefficients differ by at most {float(difference):.0e}.")
    on_cluster.plot().savefig("cluster.png")

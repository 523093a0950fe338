"""
Your own analysis
=================

An analysis of your own: how long the runs of wet cells are, along the rows.
"""

from dataclasses import dataclass

import numpy as np

import gmrfdask as gd
from gmrfdask.extend import Block, Result, Summary, map_tiles, reduce_lattice


def count_pairs(block: Block):
    wet, beside = block.core > 0, block.shifted(0, 1)  # NaN beyond the edge, and where missing
    return {"pairs": np.sum(wet & ~np.isnan(beside)), "ends": np.sum(wet & (beside <= 0))}


@dataclass(frozen=True)
class WetRuns(Result):
    length: float
    ends: int

    def summary(self):
        return Summary(f"Wet runs are {self.length:.1f} cells long.", {"runs ended": self.ends})


if __name__ == "__main__":
    rain = gd.simulate(gd.Matern(scale=3), shape=(200, 200), samples=8, seed=0).clip(min=0)
    with gd.checkpoint("runs.checkpoint", resume=True):
        sums = reduce_lattice(rain, count_pairs, halo=1)
    WetRuns(sums["pairs"] / sums["ends"], sums["ends"]).save("runs.zarr", overwrite=True)
    print(result := gd.load("runs.zarr"))
    gd.write_report(result, "runs.html", overwrite=True)

    slope = map_tiles(rain, lambda block: block.shifted(0, 1) - block.core, halo=1)  # lazy
    gd.write_lattice(slope, "slope.zarr", overwrite=True)
    slope[0].plot.imshow().figure.savefig("slope.png")

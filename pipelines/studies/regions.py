"""Do the intervals of regions' means hold the true mean, on four real rain archives?

A quarter of the cells are hidden, and region_means fits its own model. The regions are
Voronoi polygons of two sizes. A case is a region at a date with rain, of which a part is hidden.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy import ndimage

import gmrfdask as gd

# Name: files, the (sample, y, x) cut that is used, and the period over which to average too.
ARCHIVES = {
    "KNMI": ("rain/knmi", np.s_[12:24, 390:454, 290:354], "hour"),
    "OPERA": ("rain/opera", np.s_[:, 800:864, 1312:1376], "hour"),
    "OpenMRG": ("rain/openmrg_rad_8d.nc", np.s_[1152:1164], "hour"),
    "CHIRPS": ("rain/CHIRPS5km.tif", np.s_[165:189], "month"),
}
SHARE = 0.25
CELLS_A_REGION = (100, 900)


def load(data, name):
    path, cut, _ = ARCHIVES[name]
    x = gd.open_lattice(data / path)
    if name == "CHIRPS":  # its bands are the days of 1983
        x = x.rename(band="time").assign_coords(time=pd.date_range("1983-01-01", periods=len(x)))
    x = x[cut].compute()
    return x[x.notnull().sum(x.dims[1:]) == x.notnull().any("time").sum()]  # whose truth is known


def hidden_cells(kind, shape, rng):
    if kind == "clouds":  # smooth noise above a quantile: patches some 20 cells across
        noise = ndimage.gaussian_filter(rng.standard_normal(shape), (0, 5, 5))
        return noise > np.quantile(noise, 1 - SHARE)
    side = {"scattered": 1, "8 x 8": 8}[kind]
    blocks = rng.random((shape[0], -(-shape[1] // side), -(-shape[2] // side))) < SHARE
    return blocks.repeat(side, axis=1).repeat(side, axis=2)[:, : shape[1], : shape[2]]


def catchments(x, rng):
    frame = shapely.MultiPoint([(x["x"].data[k], x["y"].data[k]) for k in (0, -1)]).envelope
    shapes = []
    for cells in CELLS_A_REGION:
        seeds = rng.uniform(frame.bounds[:2], frame.bounds[2:], (max(2, x[0].size // cells), 2))
        parts = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=frame)
        shapes += shapely.intersection(shapely.get_parts(parts), frame).tolist()
    return shapes


def trial(x, kind, period, seed, draws):
    rng, start = np.random.default_rng(seed), time.process_time()
    regions, gappy = catchments(x, rng), x.where(~hidden_cells(kind, x.shape, rng))
    options = {"period": period, "domain": x[0].notnull()}
    truth = gd.region_means(x, regions, **options).means["estimate"].to_numpy()
    found = gd.region_means(gappy, regions, seed=seed, draws=draws, **options).means
    # What a zonal mean gives that skips missing cells.
    sums = (gappy.fillna(0).where(x.notnull()), gappy.notnull().where(x.notnull()))
    total, share = (gd.region_means(s, regions, **options).means["estimate"].values for s in sums)
    cases = (truth > 0) & (found["observed"].to_numpy() < 1)
    truth, skipping = truth[cases], (total / np.where(share > 0, share, np.nan))[cases]
    estimate, lower, upper = (found[n].to_numpy()[cases] for n in ("estimate", "lower", "upper"))
    held = (lower <= truth * (1 + 1e-9)) & (truth <= upper * (1 + 1e-9))
    both = ~np.isnan(skipping)
    return {
        "cases": len(truth),
        "held": held.mean(),
        "wettest fifth": held[truth >= np.quantile(truth, 0.8)].mean(),
        "above": (truth > upper * (1 + 1e-9)).mean(),
        "width / mean": (upper - lower).mean() / truth.mean(),
        "total / true": estimate.sum() / truth.sum(),
        "MAE / skipping": np.abs(estimate - truth)[both].sum()
        / np.abs(skipping - truth)[both].sum(),
        "RMSE / skipping": np.linalg.norm((estimate - truth)[both])
        / np.linalg.norm((skipping - truth)[both]),
        "CPU s": time.process_time() - start,
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public files")
    parser.add_argument("--archives", nargs="+", default=list(ARCHIVES), choices=list(ARCHIVES))
    parser.add_argument("--gaps", nargs="+", default=["scattered", "8 x 8", "clouds", "periods"])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(argv), {}
    for name in options.archives:
        x = load(options.data, name)
        for gaps in options.gaps:
            kind, period = ("8 x 8", ARCHIVES[name][2]) if gaps == "periods" else (gaps, None)
            with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
                found = trial(x, kind, period, options.seed, options.draws)
            rows[name, kind + f", by {period}" * bool(period)] = found
            print(name, gaps, {key: round(float(v), 3) for key, v in found.items()}, flush=True)
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()

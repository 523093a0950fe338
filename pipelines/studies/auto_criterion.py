"""The risk of each criterion over the best fixed order's, and held-out errors on real rasters."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import gmrfdask as gd

FIELDS = {
    "exponential": gd.Exponential(3),
    "circular": gd.Circular(3),
    "spherical": gd.Spherical(3),
    **{f"Matérn {nu}": gd.Matern(3, smoothness=nu) for nu in (0.05, 0.25, 1)},
}
CRITERIA = ("auto", "slope", "cv")
RADIUS = 34**0.5  # the largest disc with at most 18 isotropic parameters
RASTERS = {
    "OpenMRG radar": ("rain/openmrg_rad_8d.nc", None),
    "KNMI radar": ("rain/knmi", None),
    "OPERA radar": ("rain/opera", None),
    "CHIRPS rainfall": ("rain/CHIRPS5km.tif", None),
    "Landsat 7": ("satellite/RGB.byte.tif", None),
    "OSTIA anomaly": ("satellite/*OSTIA*.nc", "sst_anomaly"),
    "ERSST": ("satellite/sst.mnmean.nc", "sst"),
    "Sentinel-3 chlorophyll": ("satellite/olci_north_sea.zarr", "conc_chl"),
    "MODIS": ("satellite/MODIS_ARRAY.nc", None),
    "GTOPO30 elevation": ("satellite/bonn_gtopo.tif", None),
}


def losses(rng, truth, side):
    """Return the loss of each criterion's model, then of each fixed order's."""
    x = gd.simulate(truth, shape=(side, side), seed=int(rng.integers(2**32)))
    stats = gd.lattice_stats(x.compute(scheduler="sync"), RADIUS)
    chosen = [gd.select_neighbourhood(stats, isotropic=True, criterion=c) for c in CRITERIA]
    orders = chosen[0].candidates["order"].values
    fixed = [gd.prediction_loss(gd.fit_gmrf(stats, m, isotropic=True), truth) for m in orders]
    return [fixed[each.order] for each in chosen] + fixed


def simulated(sides, runs, seed):
    print("| Lattice | Field | Best order | Its risk x 100 |", " | ".join(CRITERIA), "|")
    print("|---" * 7 + "|")
    for side in sides:
        for stream, (name, truth) in enumerate(FIELDS.items()):
            found = np.array(
                gd.replicate(losses, runs, seed=seed, stream=stream, args=(truth, side))
            )
            chosen, fixed = found[:, : len(CRITERIA)], found[:, len(CRITERIA) :]
            best = fixed.mean(axis=0).argmin()
            risk = fixed[:, best].mean()
            ratios = chosen.mean(axis=0) / risk
            errors = (chosen - np.outer(fixed[:, best], ratios)).std(axis=0) / risk / runs**0.5
            cells = " | ".join(
                f"{r:.2f} ± {2 * e:.2f}" for r, e in zip(ratios, errors, strict=True)
            )
            print(f"| {side} x {side} | {name} | {best} | {100 * risk:.2g} | {cells} |", flush=True)


def real(folder):
    print("\n| Raster | Largest order | Within 1% |", " | ".join(CRITERIA), "|")
    print("|---" * 6 + "|")
    for name, (path, var) in RASTERS.items():
        stats = gd.lattice_stats(gd.open_lattice(str(folder / path), var=var))
        chosen = [gd.select_neighbourhood(stats, criterion=criterion) for criterion in CRITERIA]
        errors = chosen[0].candidates["held_out_error"].values
        cells = " | ".join(f"{c.order} (+{errors[c.order] / errors.min() - 1:.2%})" for c in chosen)
        print(f"| {name} | {len(errors) - 1} | {chosen[0].adequate_order} | {cells} |", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="*", default=[20, 100, 400])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--data", type=Path, help="the folder of real rasters")
    options = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
        simulated(options.sides, options.runs, options.seed)
        if options.data:
            real(options.data)


if __name__ == "__main__":
    main()

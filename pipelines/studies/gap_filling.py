"""Gap filling in a public competition, and on ten real rasters.

The competition's scenes are filled by the plain command. In each raster cells are hidden, the
default model and a stencil are fitted on the rest, and both are set beside linear interpolation
and GDAL's fillnodata. A last table shows how stencils ring in holes when they are not damped.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from rasterio.fill import fillnodata
from scipy import ndimage, stats
from scipy.interpolate import griddata

import gmrfdask as gd

# Name: files, options for reading them, and the (sample, y, x) cut that is used.
RASTERS = {
    "KNMI": ("rain/knmi/*.h5", {}, np.s_[::17, 220:640, 160:580]),
    "OPERA": ("rain/opera/*.hdf", {}, np.s_[:1, 900:1400, 900:1400]),
    "OpenMRG": ("rain/openmrg_rad_8d.nc", {}, np.s_[::6]),
    "CHIRPS": ("rain/CHIRPS5km.tif", {}, np.s_[:]),
    "Landsat": ("satellite/RGB.byte.tif", {"band": 1}, np.s_[:, 150:550, 200:600]),
    "OSTIA": ("satellite/*OSTIA*.nc", {"var": "analysed_sst"}, np.s_[:, 200:660, 900:]),
    "ERSST": ("satellite/sst.mnmean.nc", {"var": "sst"}, np.s_[::16]),
    "Sentinel-3": ("satellite/olci_north_sea.zarr", {"var": "conc_chl"}, np.s_[::3]),
    "MODIS": ("satellite/MODIS_ARRAY.nc", {}, np.s_[:]),
    "Bonn": ("satellite/bonn_gtopo.tif", {}, np.s_[:]),
}
GAPS = {"scattered": 1, "3 x 3": 3, "12 x 12": 12, "clouds": None, "Heaton": None}
RAIN = ("KNMI", "OPERA", "OpenMRG", "CHIRPS")
RINGING = [("KNMI", 4), ("KNMI", 6), ("Bonn", 3), ("OSTIA", 3), ("OSTIA", 6), ("ERSST", 6)]
SCENES = ["satellite", "simulated"]
SHARE = 0.1


def load(data, name):
    pattern, options, cut = RASTERS[name]
    frames = gd.open_lattice(str(data / pattern), **options)[cut].to_numpy().astype(float)
    if name in ("OpenMRG", "CHIRPS"):
        frames = frames[(frames > 0).mean(axis=(1, 2)) > 0.4]  # any method fills a dry frame
    return frames


def cloud_masks(data):
    """The Landsat scene's cells that are bright in all three bands, and the competition's gaps."""
    scene = gd.open_lattice(data / "satellite/RGB.byte.tif")[:, 150:550, 200:600]
    train = gd.open_lattice(data / "satellite/heaton_satellite.nc", var="train")[0]
    return {
        "clouds": (scene > 160).all(scene.dims[0]).to_numpy(),
        "Heaton": train.isnull().to_numpy(),
    }


def competition(data, scene, *flags):
    """Score the command as Heaton et al. (2019) scored their entries."""
    path = data / f"satellite/heaton_{scene}.nc"
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "filled.nc")
        command = ["fill", path, "--var", "train", "--uncertainty", "--out", out, *flags]
        subprocess.run(
            [sys.executable, "-m", "gmrfdask", *command], check=True, capture_output=True
        )
        given, found = xr.load_dataset(path), xr.load_dataset(out).squeeze()
    test = (given["truth"].notnull() & given["train"].isnull()).to_numpy()
    truth = given["truth"].to_numpy()[test].astype(float)
    names = "train", "train_sd", "train_lower", "train_upper"
    filled, sd, lower, upper = (found[name].to_numpy()[test] for name in names)
    z, missed = (truth - filled) / sd, np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "scene": " ".join([scene, *flags]),
        "MAE": np.abs(truth - filled).mean(),
        "RMSE": np.sqrt(np.mean((truth - filled) ** 2)),
        "CRPS": crps.mean(),
        "interval score": np.mean(upper - lower + 40 * missed),
        "coverage": np.mean(missed == 0),
    }


def hide(frames, side, clouds, rng):
    hidden = np.zeros(frames.shape, bool)
    for mask in hidden:
        if side is None:
            starts = (rng.integers(size) for size in clouds.shape)
            rows, columns = map(np.add, map(np.arange, mask.shape), starts)
            mask[:] = clouds.take(rows, 0, mode="wrap").take(columns, 1, mode="wrap")
            continue
        count = round(SHARE * mask.size / side**2)
        for top, left in rng.integers(np.subtract(mask.shape, side - 1), size=(count, 2)):
            mask[top : top + side, left : left + side] = True
    return hidden & ~np.isnan(frames)


def linear(frame, hidden):
    """SciPy's griddata, from the cells that can be corners of a triangle over a gap."""
    missing = np.isnan(frame)
    corners = ndimage.maximum_filter(missing, 3, mode="constant", cval=True) & ~missing
    return griddata(np.argwhere(corners), frame[corners], np.argwhere(hidden))


def gdal(frame, hidden):
    return fillnodata(frame.copy(), (~np.isnan(frame)).astype(np.uint8))[hidden]


def by_frame(method, gappy, hidden):
    pairs = zip(gappy, hidden, strict=True)
    return np.concatenate([method(frame, mask) for frame, mask in pairs if mask.any()])


def ratio(values, baseline, truth):
    """RMSE over the baseline's, on the cells inside the observed cells' convex hull."""
    inside = ~np.isnan(baseline)
    return np.linalg.norm((values - truth)[inside]) / np.linalg.norm((baseline - truth)[inside])


def stencil_fit(x):
    """The model of ``gmrfdask fill --stencil``."""
    summed = gd.lattice_stats(x)
    return gd.fit_gmrf(summed, min(gd.select_neighbourhood(summed).order, 6))


def study_raster(name, frames, clouds, gaps, seed, options):
    scores, ringing = [], []
    for gap in gaps:
        rng = np.random.default_rng([seed, list(RASTERS).index(name), list(GAPS).index(gap)])
        hidden = hide(frames, GAPS[gap], clouds.get(gap), rng)
        gappy, truth = np.where(hidden, np.nan, frames), frames[hidden]
        baseline = by_frame(linear, gappy, hidden)
        judged = truth > 0 if name in RAIN else np.ones(len(truth), bool)
        row, rmse = {"raster": name, "gap": gap, "cells": len(truth)}, {}
        for kind, fit in ("field", partial(gd.fit_field, **options)), ("stencil", stencil_fit):
            found = gd.fill_with_uncertainty(gappy, fit(gappy), domain=hidden).compute()
            filled, lower, upper = (
                found[n].to_numpy()[hidden] for n in ("filled", "lower", "upper")
            )
            row[kind], rmse[kind] = ratio(filled, baseline, truth), np.linalg.norm(filled - truth)
            row[f"{kind} coverage"] = np.mean(((lower <= truth) & (truth <= upper))[judged])
        row["gdal"] = ratio(by_frame(gdal, gappy, hidden), baseline, truth)
        scores.append(row | {"field / stencil": rmse["field"] / rmse["stencil"]})
        print(
            *(f"{v:.3f}" if isinstance(v, float) else v for v in scores[-1].values()),
            file=sys.stderr,
        )
        for order in [order for raster, order in RINGING if (raster, gap) == (name, "12 x 12")]:
            model = gd.fit_gmrf(gappy, order, isotropic=True)
            row = {"raster": name, "order": order, "cheap wave": cheap_wave(model)}
            for label, damp in ("as fitted", False), ("damped", True):
                filled = gd.fill_gaps(gappy, model, domain=hidden, damp=damp, minimum=None)
                row[label] = ratio(filled.to_numpy()[hidden], baseline, truth)
            ringing.append(row)
    return scores, ringing


def cheap_wave(model):
    """The length, in cells, of the wave below 100 cells at which the model's spectrum peaks."""
    angle, frequency = np.linspace(0, np.pi / 4, 46)[:, None], np.linspace(0.01, 0.5, 491)
    spectrum = model.spectrum(frequency * np.sin(angle), frequency * np.cos(angle))
    return 1 / frequency[spectrum.max(axis=0).argmax()]


def gaussian_run(rng):
    """The coverage of one known Gaussian field's intervals, under a stencil fitted to it."""
    weights = np.array([[0.02, 0.15, 0], [0.32, 0, 0.32], [0, 0.15, 0.02]])
    field = gd.simulate(gd.GMRF(weights), shape=(128, 128), seed=int(rng.integers(2**32)))
    frames, covered = field.to_numpy().reshape(1, 128, 128), {}
    for gap in list(GAPS)[:3]:
        hidden = hide(frames, GAPS[gap], None, rng)
        gappy = np.where(hidden, np.nan, frames)
        found = gd.fill_with_uncertainty(gappy, gd.fit_gmrf(gappy, 2)).compute()
        covered[gap] = ((found.lower <= frames) & (frames <= found.upper)).to_numpy()[hidden].mean()
    return covered


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with rain/ and satellite/")
    parser.add_argument("--rasters", nargs="*", choices=RASTERS, default=list(RASTERS))
    parser.add_argument("--gaps", nargs="+", choices=GAPS, default=list(GAPS))
    parser.add_argument("--scenes", nargs="*", choices=SCENES, default=SCENES)
    parser.add_argument("--spatial", action="store_true", help="a plane; no time, no marginal")
    parser.add_argument("--runs", type=int, default=30, help="of the Gaussian fields")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a CSV file for the scores of every trial")
    args = parser.parse_args(argv)

    options = {"time": False, "marginal": "none", "plane": True} if args.spatial else {}
    scores, ringing = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.GmrfWarning)
        gaussian = pd.DataFrame(gd.replicate(gaussian_run, args.runs, seed=args.seed))
        clouds = args.data and cloud_masks(args.data)
        for name in args.rasters if args.data else []:
            rows = study_raster(name, load(args.data, name), clouds, args.gaps, args.seed, options)
            scores, ringing = scores + rows[0], ringing + rows[1]
    scores = pd.DataFrame(scores)
    tables = {"A stencil's coverage on Gaussian fields": gaussian.agg(["mean", "sem"])}
    if args.data and args.scenes:
        entries = product(args.scenes, ([], ["--stencil"]))
        rows = [competition(args.data, scene, *flags) for scene, flags in entries]
        tables["The competition"] = pd.DataFrame(rows)
    if len(scores):
        tables["RMSE over linear interpolation's, and coverage of 95% intervals"] = scores
        tables["Over all trials"] = scores.iloc[:, 3:].agg(["mean", "min", "max"])
    if ringing:
        tables["Isotropic fits in holes of 12 x 12"] = pd.DataFrame(ringing)
    for title, table in tables.items():
        print(f"{title}\n{table.to_string(float_format='{:.3f}'.format)}\n")
    if args.out:
        scores.to_csv(args.out, index=False)
    return scores, gaussian


if __name__ == "__main__":
    main()

"""Filling six real archives from their other dates, beside five other methods.

Cells are hidden, and the fill command gets the rest as a NetCDF file. Its only options are
--uncertainty, a --domain that spares it the cells which are not scored, and --draws for totals.
"""

import argparse
import contextlib
import io
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import time_baselines as baselines
import xarray as xr

import gmrfdask as gd
from gmrfdask.cli._main import main as command

# Name: files, variable, the (time, y, x) cut that is used, and the side of a large hole.
ARCHIVES = {
    "Alboran": ("satellite/alboranSST_small.nc", "SST", np.s_[:, 50:], 32),
    "ERSST": ("satellite/sst.mnmean.nc", "sst", np.s_[:], 20),
    "OLCI": ("satellite/olci_north_sea.zarr", "conc_chl", np.s_[:, 20:, 40:440], 32),
    "KNMI": ("rain/knmi/*.h5", None, np.s_[10:26, 280:536, 220:476], 32),
    "OPERA": ("rain/opera/*.hdf", None, np.s_[:, 900:1156, 1100:1356], 32),
    "OpenMRG": ("rain/openmrg_rad_8d.nc", None, np.s_[900:1300], 16),
}
RADAR = {"KNMI": 12.0, "OPERA": 1.0, "OpenMRG": 1.0}  # the factor that gives mm/h
GAPS = ("clouds", "holes", "frames", "runs")
HOLE_SHARE = 0.15
MOST_SCORED_FRAMES = 40
DRAWS, TOTAL_SIDE, TOTALS_OF = 19, 16, ("Alboran", "ERSST", "KNMI", "OPERA")


def load(data, name):
    pattern, var, cut, _ = ARCHIVES[name]
    x = gd.open_lattice(str(data / pattern), var=var)[cut].compute()
    values = RADAR.get(name, 1.0) * x.to_numpy().astype(float)
    return xr.DataArray(values, {"time": x[x.dims[0]].to_numpy()}, ("time", "y", "x"), name="value")


def other_clouds(x, name, data, rng, seed):
    """The gaps of another date: the archive's own, or else those of the open Alboran Sea."""
    if name in ("Alboran", "OLCI"):
        hidden = np.roll(x.isnull().to_numpy(), 1 + seed % (len(x) - 1), axis=0)
        left = (x.notnull().to_numpy() & ~hidden).sum(axis=(1, 2))
        # Clouds that would cover a frame belong to the trial of whole frames.
        return hidden & (left > 0.2 * x.count(("y", "x")).to_numpy())[:, None, None]
    clouds = load(data, "Alboran").isnull().to_numpy()[:7, 25:75, 50:250]
    clouds = np.concatenate([clouds, clouds[:, ::-1]], axis=1)
    rows, columns = np.arange(x.shape[1]), np.arange(x.shape[2])
    return np.array(
        [
            rng.choice(clouds)
            .take(rows + rng.integers(100), 0, mode="wrap")
            .take(columns + rng.integers(200), 1, mode="wrap")
            for _ in range(len(x))
        ]
    )


def hide(x, name, gap, data, rng, seed):
    """Return the hidden cells, and those of them that are scored."""
    hidden, count, side = np.zeros(x.shape, bool), len(x), ARCHIVES[name][3]
    if gap == "clouds":
        hidden = other_clouds(x, name, data, rng, seed)
    elif gap == "holes":
        holes = round(HOLE_SHARE * hidden[0].size / side**2)
        for mask in hidden:
            for top, left in rng.integers(np.subtract(mask.shape, side - 1), size=(holes, 2)):
                mask[top : top + side, left : left + side] = True
    elif gap == "frames":
        hidden[3 if name == "OLCI" else 1 : -1 : 5 if count > 12 else 3] = True
    elif count >= 10:  # runs of three, and the last frame
        hidden[np.isin(np.arange(count) % 11, (2, 3, 4))] = hidden[-1] = True
    hidden &= x.notnull().to_numpy()
    scored = hidden.copy()
    scored[rng.permutation(np.flatnonzero(hidden.any(axis=(1, 2))))[MOST_SCORED_FRAMES:]] = False
    return hidden, scored


def rmse(values, truth):
    return float(np.sqrt(np.mean((values - truth) ** 2)))


def score_baselines(gappy, scored, truth, radar, rng):
    """Where a method has no answer it gets the next simpler one's, and at last the stencil's."""
    values, months = gappy.to_numpy(), gappy.time.dt.month.to_numpy()
    days = ((gappy.time - gappy.time[0]) / np.timedelta64(1, "D")).to_numpy()

    def completed(filled, fallback):
        found = np.where(np.isnan(filled[scored]), fallback, filled[scored])
        return np.maximum(found, 0) if np.nanmin(values) >= 0 else found

    stencil = baselines.stencil_fill(values, scored)[scored]
    linear = completed(baselines.linear_in_time(values, days), stencil)
    usual = [completed(each, linear) for each in baselines.usual_plus_anomaly(values, days, months)]
    found = {
        "stencil": stencil,
        "linear": linear,
        "usual": min(usual, key=lambda each: rmse(each, truth)),
    }
    if gappy.notnull().any(("y", "x")).to_numpy()[scored.any(axis=(1, 2))].any():
        found["dineof"] = completed(baselines.dineof(values, rng), linear)
    if radar:
        found["moved"] = completed(baselines.moved_frames(values, days, scored), linear)
    return {method: rmse(each, truth) for method, each in found.items()}


def run_command(gappy, scored, *options):
    """Return all that the fill command writes."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        source, domain, out = (f"{folder}/{name}.nc" for name in ("in", "domain", "out"))
        gappy.to_netcdf(source)
        gappy.copy(data=scored.astype("int8")).to_netcdf(domain)
        arguments = ["fill", source, "--uncertainty", "--domain", domain, "--out", out, *options]
        command(arguments, standalone_mode=False)
        return xr.load_dataset(out)


def score_ours(found, scored, truth, radar):
    filled, lower, upper = (found[f"value{e}"].to_numpy()[scored] for e in ("", "_lower", "_upper"))
    judged = truth > 0 if radar else slice(None)
    covered = (lower <= truth) & (truth <= upper)
    return {"ours": rmse(filled, truth), "coverage": float(covered[judged].mean())}


def shuffled(x, hidden, scored, rng):
    """With the frames in random order under the same dates: our RMSE, and that without time.

    The default model holds the one that --no-time fits, so one fit serves both.
    """
    order = rng.permutation(len(x))
    gappy, scored = x.copy(data=np.where(hidden, np.nan, x)[order]), scored[order]
    model, truth = gd.fit_field(gappy), x.to_numpy()[order][scored]
    models = {"shuffled": model, "without time": replace(model, time=None, residual=None)}
    return {
        label: rmse(gd.fill_gaps(gappy, each, domain=scored).to_numpy()[scored], truth)
        for label, each in models.items()
    }


def totals(found, x, hidden, rng):
    """How often the range of 19 draws, a 90% interval, holds a square's total over a run of three
    lost frames; and how often it would if each frame's draws were independent of the others'."""
    lost = np.flatnonzero(hidden.any(axis=(1, 2)))
    runs = [slice(t, t + 3) for t in lost if {t + 1, t + 2} <= set(lost)]
    drawn = [found[f"value_draw_{number + 1}"] for number in range(DRAWS)]
    both = xr.DataArray(np.where(hidden, [x, *drawn], 0), dims=("draw", *x.dims))
    sums = both.coarsen(y=TOTAL_SIDE, x=TOTAL_SIDE, boundary="trim").sum().to_numpy()
    truth, held = np.array([sums[0, run].sum(axis=0) for run in runs]), {}
    for label, each in {"draws": sums[1:], "independent": rng.permuted(sums[1:], axis=0)}.items():
        total = np.array([each[:, run].sum(axis=1) for run in runs])
        inside = (total.min(axis=1) <= truth) & (truth <= total.max(axis=1))
        held[label] = float(inside[truth > 0].mean())
    return held


def cases(data, archives, gaps, seed):
    for name in archives:
        x = load(data, name)
        for gap in gaps:
            rng = np.random.default_rng([seed, list(ARCHIVES).index(name), GAPS.index(gap)])
            hidden, scored = hide(x, name, gap, data, rng, seed)
            if scored.any():
                yield name, gap, x, hidden, scored, rng


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="with rain/ and satellite/")
    parser.add_argument("--archives", nargs="+", choices=ARCHIVES, default=list(ARCHIVES))
    parser.add_argument("--gaps", nargs="+", choices=GAPS, default=list(GAPS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the other methods' scores")
    args = parser.parse_args(argv)

    rows, shuffles, sums = {}, {}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.GmrfWarning)
        for name, gap, x, hidden, scored, rng in cases(
            args.data, args.archives, args.gaps, args.seed
        ):
            case = x.where(~hidden), scored, x.to_numpy()[scored], name in RADAR
            kept = args.cache and args.cache / f"{name}-{gap}-{args.seed}.json"
            if kept and kept.exists():
                others = pd.read_json(kept, typ="series")
            else:
                others = pd.Series(score_baselines(*case, rng))
                if kept:
                    others.to_json(kept)
            drawing = gap == "runs" and name in TOTALS_OF
            found = run_command(*case[:2], *["--draws", str(DRAWS)] * drawing)
            ours = score_ours(found, *case[1:])
            rows[name, gap] = {**others, **ours, "ratio": ours["ours"] / others.min()}
            print(name, gap, pd.Series(rows[name, gap]).round(4).to_dict(), flush=True)
            if gap == "holes":
                shuffles[name] = shuffled(x, hidden, scored, np.random.default_rng(args.seed))
                print(name, shuffles[name], flush=True)
            if drawing:
                sums[name] = totals(found, x, hidden, np.random.default_rng(args.seed))
                print(name, sums[name], flush=True)
    scores = pd.DataFrame(rows).T
    tables = {
        "RMSE, ours over the best other's, and coverage of 95% intervals": scores,
        "Over all trials": scores[["ratio", "coverage"]].agg(["mean", "min", "max"]),
        "RMSE in holes, with the frames shuffled": pd.DataFrame(shuffles).T,
        "Coverage of 90% intervals for totals over a run": pd.DataFrame(sums).T,
    }
    for title, table in tables.items():
        print(f"{title}\n{table.to_string(float_format='{:.3f}'.format)}\n")
    return scores


if __name__ == "__main__":
    main()

"""A gappy satellite archive -> a model -> every date filled, with its uncertainty and a score.

Ten days of sea-surface temperature under cloud, with the absent day put back:

    python pipelines/satellite_scene.py alboranSST_small.nc --var SST --out sst --absent-dates

Sentinel-3 chlorophyll, filled where any overpass saw water, up to 15 cells from the day's swath:

    python pipelines/satellite_scene.py olci_north_sea.zarr --var conc_chl --out chlorophyll \\
        --transform log --max-distance 15

Tomorrow's file, under the archive's model:

    python pipelines/satellite_scene.py tomorrow.nc --var SST --out tomorrow \\
        --model sst/model.zarr --other-dates 'archive/*.nc'
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gmrfdask as gd

MOST_ORDER = 6  # wider discs seldom fill better, and cost far more
SCENE_DISTANCE = 20  # cells; frames on their own say little about what lies farther


def by_date(scene):
    """For each date: its observed and filled cells, the mean of both, and the fills' mean sd."""
    cells, filled = scene.filled.dims[1:], scene.sd > 0
    columns = {
        "observed": (scene.sd == 0).sum(cells),
        "filled": filled.sum(cells),
        "mean": scene.filled.mean(cells),
        "sd": scene.sd.where(filled).mean(cells),
    }
    table = scene[[]].assign(columns).compute().reset_coords(drop=True)
    return table[list(columns)].to_dataframe()


def picture(scene, table, path):
    """Draw the date with most of both observed and filled cells, and the series of all dates."""
    sample = int(np.argmax(table[["observed", "filled"]].min(axis=1)))
    step = max(1, max(scene.filled.shape[1:]) // 1500)
    cut = sample, slice(None, None, step), slice(None, None, step)
    filled, sd = (each[cut].compute() for each in (scene.filled, scene.sd))
    low, high = np.nanpercentile(filled, [2, 98])
    figure, axes = plt.subplots(2, 2, figsize=(13, 9), layout="constrained")
    filled.where(sd == 0).plot.imshow(ax=axes[0, 0], vmin=low, vmax=high)
    filled.plot.imshow(ax=axes[0, 1], vmin=low, vmax=high)
    sd.plot.imshow(ax=axes[1, 0], cmap="magma")
    dated = isinstance(table.index, pd.DatetimeIndex)
    places = table.index if dated else np.arange(len(table))
    share = table["filled"] / (table["filled"] + table["observed"])
    dots = axes[1, 1].scatter(places, table["mean"], c=share, vmin=0, vmax=1, cmap="copper")
    figure.colorbar(dots, label="share filled")
    axes[1, 1].tick_params(axis="x", labelrotation=30)
    titles = f"Observed, {table.index[sample]}", "Filled", "Standard deviation", "Mean of the cells"
    for panel, title in zip(axes.flat, titles, strict=True):
        panel.set_title(title, parse_math=False)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def parse(argv):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source", help="a file, a folder or a pattern")
    parser.add_argument("--var")
    parser.add_argument("--transform", choices=["log1p", "sqrt", "log", "dB"])
    parser.add_argument("--samples", type=int, help="use only the first so many")
    parser.add_argument(
        "--domain",
        choices=["observed", "all"],
        help="fill cells that some sample observes (the default, given several), or all",
    )
    parser.add_argument(
        "--max-distance",
        type=float,
        help=f"from a frame's observed cells (default: {SCENE_DISTANCE} if time is not used)",
    )
    parser.add_argument("--absent-dates", action="store_true", help="put them back, filled")
    parser.add_argument("--other-dates", help="more files to draw on, which are not filled")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--model", type=Path, help="the model.zarr of an earlier run")
    kind.add_argument("--no-time", action="store_true", help="fill each frame alone")
    kind.add_argument("--stencil", action="store_true", help="likewise, under one selected GMRF")
    parser.add_argument("--cells", type=int, default=250_000, help="to validate on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, required=True, help="a folder for the results")
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(argv)
    if args.out.is_dir() and any(args.out.iterdir()) and not args.overwrite:
        parser.error(f"{args.out} is not empty; pass --overwrite, or name another folder")
    if args.model and args.transform:
        parser.error("--model is fitted already; leave out --transform")
    return args


def get_model(x, args):
    if args.model:
        return gd.load(args.model)
    if args.stencil:
        stats = gd.lattice_stats(x, transform=args.transform)
        return gd.fit_gmrf(stats, min(gd.select_neighbourhood(stats).order, MOST_ORDER))
    time = False if args.no_time else None
    return gd.fit_field(x, transform=args.transform, time=time, seed=args.seed)


def main(argv=None):
    args = parse(argv)
    x = gd.open_lattice(args.source, var=args.var)[: args.samples]
    others = gd.open_lattice(args.other_dates, var=args.var) if args.other_dates else None
    model, known = get_model(x, args), [x] if others is None else [x, others]
    options = {"other_dates": others, "max_distance": args.max_distance}
    if args.max_distance is None and getattr(model, "time", None) is None:
        options["max_distance"] = SCENE_DISTANCE
    if (args.domain or ("observed" if sum(map(len, known)) > 1 else "all")) == "observed":
        seen = [each.notnull().any(each.dims[0]).to_numpy() for each in known]
        options["domain"] = np.any(seen, axis=0)
    lazy = gd.fill_with_uncertainty(x, model, absent_dates=args.absent_dates, **options)
    score = gd.validate_fill(x, model, cells=args.cells, seed=args.seed, **options)
    print(model, score, sep="\n\n")

    args.out.mkdir(parents=True, exist_ok=True)
    store = args.out / "filled.zarr"
    model.save(args.out / "model.zarr", overwrite=args.overwrite)
    score.save(args.out / "validation.zarr", overwrite=args.overwrite)
    gd.write_report(score, args.out / "validation.html", overwrite=args.overwrite)
    gd.write_lattice(lazy, store, overwrite=args.overwrite)

    # From here on, read what was written: computing the lazy archive again would solve it again.
    scene = lazy.assign({name: gd.open_lattice(store, var=name) for name in ("filled", "sd")})
    table = by_date(scene)
    table.to_csv(args.out / "dates.csv")
    picture(scene, table, args.out / "scene.png")
    print(f"\nFilled {table['filled'].sum():,} cells; the results are in {args.out}.")
    return score


if __name__ == "__main__":
    try:
        main()
    except gd.InputError as error:
        raise SystemExit(f"Error: {error}") from None

"""A gappy satellite scene -> a model -> the filled scene, its uncertainty and a validation score.

Sea-surface temperature, where the only gaps are land; extend it two cells into the coast:

    python pipelines/satellite_scene.py sst.mnmean.nc --var sst --samples 12 --out sst \\
        --domain all --max-distance 2

Sentinel-3 chlorophyll, filled where any overpass saw water, up to 15 cells from the day's swath:

    python pipelines/satellite_scene.py olci_north_sea.zarr --var conc_chl --out chlorophyll \\
        --transform log --max-distance 15
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gmrfdask as gd

MOST_ORDER = 6  # wider discs seldom fill better, and cost far more


def picture(x, scene, path):
    """Draw the sample with the most filled cells."""
    filled_cells = (scene.sd > 0).sum(x.dims[1:])
    sample = int(np.argmax(filled_cells.to_numpy()))
    step = max(1, max(x.shape[1:]) // 1500)
    cut = sample, slice(None, None, step), slice(None, None, step)
    given, filled, sd = (each[cut].compute() for each in (x, scene.filled, scene.sd))
    low, high = np.nanpercentile(filled, [2, 98])
    figure, axes = plt.subplots(3, figsize=(8, 11), layout="constrained")
    given.plot.imshow(ax=axes[0], vmin=low, vmax=high)
    filled.plot.imshow(ax=axes[1], vmin=low, vmax=high)
    sd.plot.imshow(ax=axes[2], cmap="magma")
    for panel, title in zip(axes, ("Observed", "Filled", "Standard deviation"), strict=True):
        panel.set_title(title)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source")
    parser.add_argument("--var")
    parser.add_argument("--transform", choices=["log1p", "sqrt", "log", "dB"])
    parser.add_argument("--samples", type=int, help="use only the first so many")
    parser.add_argument(
        "--domain",
        choices=["observed", "all"],
        help="fill cells that some sample observes (the default, given several), or all",
    )
    parser.add_argument("--max-distance", type=float, default=20, help="from observed cells")
    parser.add_argument("--cells", type=int, default=250_000, help="to validate on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, required=True, help="a folder for the results")
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(argv)
    if args.out.is_dir() and any(args.out.iterdir()) and not args.overwrite:
        parser.error(f"{args.out} is not empty; pass --overwrite, or name another folder")

    x = gd.open_lattice(args.source, var=args.var)[: args.samples]
    stats = gd.lattice_stats(x, transform=args.transform)
    model = gd.fit_gmrf(stats, min(gd.select_neighbourhood(stats).order, MOST_ORDER))
    score = gd.validate_fill(x, model, cells=args.cells, seed=args.seed)
    print(model, score, sep="\n\n")

    domain = None
    if (args.domain or ("observed" if len(x) > 1 else "all")) == "observed":
        domain = x.notnull().any(x.dims[0]).compute()
    lazy = gd.fill_with_uncertainty(x, model, domain=domain, max_distance=args.max_distance)
    args.out.mkdir(parents=True, exist_ok=True)
    store = args.out / "filled.zarr"
    gd.write_lattice(lazy, store, overwrite=args.overwrite)
    model.save(args.out / "model.zarr", overwrite=args.overwrite)
    score.save(args.out / "validation.zarr", overwrite=args.overwrite)
    gd.write_report(score, args.out / "validation.html", overwrite=args.overwrite)

    # From here on, read what was written: computing the lazy scene again would solve it again.
    scene = lazy.assign({name: gd.open_lattice(store, var=name) for name in ("filled", "sd")})
    picture(x, scene, args.out / "scene.png")
    print(f"\nFilled {int((scene.sd > 0).sum()):,} cells; the results are in {args.out}.")
    return score


if __name__ == "__main__":
    try:
        main()
    except gd.InputError as error:
        raise SystemExit(f"Error: {error}") from None

"""Radar files -> Zarr -> spectrum -> neighbourhood -> clipped model -> a series for each catchment.

Each stage is saved in the output folder. Run the same command again to go on after a stop.

    python pipelines/rainfall_archive.py knmi/ --classes 0.01,0.05 --regions basins.gpkg
    python pipelines/rainfall_archive.py opera/ --classes 0.1,1,5 --box 400 --out opera-results
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import numpy as np

import gmrfdask as gd

FAMILIES = ["exponential", "powered-exponential", "matern", "spherical", "rational-quadratic"]


def check_recipe(folder, recipe):
    """Refuse to mix the stages of one archive or set of options with those of another."""
    path = folder / "recipe.json"
    if path.exists():
        old = json.loads(path.read_text())
        if changed := [name for name in recipe if recipe[name] != old.get(name)]:
            raise gd.InputError(
                f"{folder} holds a run with other {', '.join(changed)}. Choose another --out."
            )
        return
    if folder.exists() and any(each.suffix != ".partial" for each in folder.iterdir()):
        raise gd.InputError(f"{folder} holds other files. Choose a new or empty --out.")
    folder.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".partial").write_text(json.dumps(recipe, indent=1))
    path.with_suffix(".partial").replace(path)


def stage(folder, name, analyse):
    """Return the saved result of a stage, or make and save it. A stopped pass is continued."""
    path, page = folder / f"{name}.zarr", folder / f"{name}.html"
    if path.exists():
        result = gd.load(path)
    else:
        with gd.checkpoint(folder / f"{name}.checkpoint", resume=True):
            result = analyse()
            result.save(path)
    if not page.exists():
        gd.write_report(result, page)
    print(f"\n== {name}\n{result.summary().text()}")
    for message in result.warnings:
        warnings.warn(message, gd.GmrfWarning, stacklevel=1)  # also those of a saved stage
    return result


def run(options):
    folder = Path(options.out)
    files = gd.open_lattice(options.source, var=options.var)
    if options.crop:
        top, left, side = options.crop
        files = files[:, top : top + side, left : left + side]
    free = ("out", "workers", "scheduler", "persistence", "spacing", "period", "domain")
    recipe = {k: v for k, v in vars(options).items() if k not in free}
    sources = [Path(name) for name in files.encoding.get("sources", ())]
    sources += [Path(options.regions)] if options.regions else []
    recipe["files"] = [
        [p.name, p.stat().st_size, p.stat().st_mtime_ns] for p in sources if p.exists()
    ]
    if options.regions:  # a wrong file is better found now than after the other stages
        with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
            gd.region_means(files[:1].fillna(0), options.regions, name_by=options.name_by)
    check_recipe(folder, recipe)
    if not (folder / "rain.zarr").exists():
        gd.write_lattice(files, folder / "rain.zarr")
    rain = gd.open_lattice(folder / "rain.zarr")
    classes = gd.classify(rain, options.classes)

    name = "spectrum" + "-km" * bool(options.spacing)
    stage(folder, name, lambda: gd.power_spectrum(rain, transform="sqrt", spacing=options.spacing))
    stage(folder, "neighbourhood", lambda: gd.select_neighbourhood(rain, transform="sqrt"))
    max_lag = min(options.max_lag, max(rain.shape[1:]) // 2)
    ranking = stage(
        folder,
        "families",
        lambda: gd.compare_clipped(classes, FAMILIES, isotropic=False, max_lag=max_lag),
    )
    fit = stage(folder, "clipped", lambda: ranking.best)

    def average(**regions):
        return lambda: gd.area_average(
            classes,
            fit,
            values=rain,
            persistence=options.persistence,
            replicates=options.replicates,
            seed=options.seed,
            **regions,
        )

    # The warnings advise --persistence, so a run with it goes on from the same folder.
    given = "" if options.persistence is None else f"-persistence-{options.persistence:g}"
    stage(folder, f"frames{given}", average(by="sample"))
    if options.box:
        stage(folder, f"boxes{given}", average(box=options.box))
    whole = stage(folder, f"period{given}", average())

    name = "-".join(filter(None, ["catchments", options.period, options.domain]))
    chosen = {key: getattr(options, key) for key in ("name_by", "period", "domain", "seed")}
    series = stage(folder, name, lambda: gd.region_means(rain, options.regions, **chosen))
    series.export(folder / f"{name}.csv", overwrite=True)
    print(f"\nThe series are in {folder / name}.csv.")
    return whole


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source", help="a radar file, folder or glob")
    parser.add_argument("--var", help="the variable, if there are several")
    parser.add_argument(
        "--classes",
        type=lambda text: np.array(text.split(","), float).tolist(),
        default=[0.1, 1.0, 5.0],
        help="class edges, in the files' units",
    )
    parser.add_argument("--crop", type=int, nargs=3, metavar=("ROW", "COLUMN", "SIDE"))
    parser.add_argument("--regions", help="catchments as polygons or labels; by default all as one")
    parser.add_argument("--name-by", help="the attribute that names the polygons")
    parser.add_argument("--period", choices=["hour", "day", "month", "year", "all"])
    parser.add_argument("--domain", choices=["all", "observed"], help="the cells that count")
    parser.add_argument("--spacing", choices=["km"], help="count the spectrum on the ground")
    parser.add_argument("--box", type=int, help="also average over squares of this many cells")
    parser.add_argument(
        "--max-lag", type=int, default=128, help="longest step between paired cells"
    )
    parser.add_argument("--persistence", type=float, help="the correlation of consecutive frames")
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, help="local worker processes")
    parser.add_argument("--scheduler", help="a Dask scheduler's address or file")
    parser.add_argument("--out", default="rainfall-results", help="the folder for all stages")
    options = parser.parse_args(argv)
    said = set()

    def say_once(message, *_, **__):
        if str(message) not in said:
            said.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    try:
        with (
            warnings.catch_warnings(),
            gd.connect(workers=options.workers, scheduler=options.scheduler),
        ):
            warnings.showwarning = say_once
            return run(options)
    except gd.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None


if __name__ == "__main__":
    main()

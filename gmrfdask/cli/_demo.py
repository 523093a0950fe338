"""The demo command."""

from __future__ import annotations

import json
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    cluster_options,
    overwrite_option,
    say,
    seed_option,
    with_command,
)

if TYPE_CHECKING:
    import xarray as xr

_TRUTH = ((0.09, 0.12, -0.05), (0.32, 0.0, 0.32), (-0.05, 0.12, 0.09))
_FRAMES, _SIDE = 12, 400
_FILES = ("archive.zarr", "selection.zarr", "filled.zarr", "demo.png", "report.html")
# The part of a frame that the maps enlarge: the tip of the hill's shadow.
_DETAIL = {"y": slice(105, 175), "x": slice(220, 290)}


@click.command()
@click.option("--out", metavar="DIR", help="The folder to fill.  [default: a new gmrfdask-demo]")
@click.option(
    "--tutorial",
    type=click.Choice(["rain", "clouds", "table"]),
    help="Only write the files that this tutorial starts from.",
)
@overwrite_option
@click.option("--json", "as_json", is_flag=True, help="Print the selection as JSON.")
@click.option("--report", metavar="FILE.html", help="[default: report.html in the folder]")
@seed_option
@cluster_options
def command(
    out: str | None,
    tutorial: str | None,
    overwrite: bool,
    as_json: bool,
    report: str | None,
    seed: int,
) -> None:
    """Make an archive from a known model, find the model again, and fill the archive's gaps."""
    from gmrfdask.results._atomic import check_target, replacing

    names = (f"gmrfdask-demo{f'-{n}' * (n > 1)}" for n in count(1))
    folder = Path(out or next(name for name in names if overwrite or not Path(name).exists()))
    if tutorial:
        if as_json or report:
            raise gd.InputError("--tutorial only writes files: leave out --json and --report.")
        _write_practice_files(tutorial, folder, seed, overwrite)
        return
    archive, saved, whole, picture, page = (folder / name for name in _FILES)
    page = Path(report or page)
    for path in archive, saved, whole, picture, page:
        check_target(path, overwrite)

    truth = gd.GMRF(_TRUTH, mean=10.0)
    field = gd.simulate(truth, shape=(_SIDE, _SIDE), samples=_FRAMES, seed=seed).compute()
    in_range, seen = _coverage()
    gd.write_lattice(field.where(seen).rename("field"), archive, overwrite=overwrite)
    x = gd.open_lattice(archive)
    chosen = gd.select_neighbourhood(x, radius=4)
    with_command(chosen).save(saved, overwrite=overwrite)
    click.echo(json.dumps(chosen.to_dict()) if as_json else _comparison(truth, chosen))

    filled = gd.fill_with_uncertainty(x, chosen.model, domain=in_range).compute()
    gd.write_lattice(filled, whole, overwrite=overwrite)
    if not as_json:
        held = ((filled["lower"] <= field) & (field <= filled["upper"])).where(in_range & ~seen)
        click.echo(
            f"\nThat model filled {int(held.count()):,} missing cells. "
            f"Their 95% intervals hold the truth at {float(held.mean()):.1%} of them."
        )
    with replacing(picture, overwrite) as path:
        _draw(x, filled, truth, chosen.model, path)
    gd.write_report(chosen, page, overwrite=overwrite)
    say(f"\nData: {archive}\nResult: {saved}\nFilled: {whole}\nPicture: {picture}\nReport: {page}")


def _write_practice_files(tutorial: str, folder: Path, seed: int, overwrite: bool) -> None:
    from gmrfdask.cli import _practice
    from gmrfdask.results._atomic import check_target, replacing

    files = {folder / name: data for name, data in getattr(_practice, tutorial)(seed)}
    for path in files:
        check_target(path, overwrite)
    for path, data in files.items():
        with replacing(path, overwrite) as partial:
            if path.suffix == ".csv":
                data.to_csv(partial, index=False)
            elif path.suffix == ".tif":
                data.rio.to_raster(partial, driver="GTiff")
            else:
                data.to_netcdf(partial)
        click.echo(path)


def _coverage() -> tuple[xr.DataArray, xr.DataArray]:
    """Return a radar's range, and where it sees: not behind a hill, nor in patches of clutter."""
    import numpy as np
    import xarray as xr

    y, x = np.mgrid[:_SIDE, :_SIDE] / _SIDE - 0.5
    in_range = np.hypot(y, x) < 0.49
    blind = (np.abs(np.arctan2(y, x) + 0.8) < 0.025) & (np.hypot(y, x) > 0.15)
    for top, left in np.random.default_rng(0).integers(_SIDE, size=(200, 2)):
        blind[top : top + 3, left : left + 5] = True
    return xr.DataArray(in_range, dims=("y", "x")), xr.DataArray(in_range & ~blind, dims=("y", "x"))


def _comparison(truth: gd.GMRF, chosen: gd.Selection) -> str:
    from gmrfdask.results._base import Summary

    (table,) = chosen.model.summary().tables.values()
    weights = truth.stencil.to_series()
    table.insert(
        2, "truth", [weights.get(offset, 0.0) for offset in zip(table.dy, table.dx, strict=True)]
    )
    facts = {
        "data": f"{_FRAMES} frames of {_SIDE} x {_SIDE} cells, seen through a radar's coverage",
        "order": f"truth 2, chosen {chosen.order}",
        "mean": f"truth {truth.mean:g}, estimate {chosen.model.mean:.4f}",
        "conditional variance": f"truth 1, estimate {chosen.model.conditional_variance:.4f}",
    }
    tables = {"Weights, the same at (-dy, -dx)": table.rename(columns={"weight": "estimate"})}
    return Summary(chosen.summary().finding, facts, tables).text()


def _draw(
    x: xr.DataArray, filled: xr.Dataset, truth: gd.GMRF, estimate: gd.GMRF, path: Path
) -> None:
    from matplotlib.patches import Rectangle

    from gmrfdask.fields._plots import draw_stencil
    from gmrfdask.results._figures import panels

    figure, (frame, left, right, *below) = panels(None, 3, 2)
    data, detail = x[0].compute(), filled.isel({x.dims[0]: 0, **_DETAIL})
    scale = {"vmin": truth.mean - 5, "vmax": truth.mean + 5}
    maps: list[tuple[str, xr.DataArray, dict[str, Any]]] = [
        ("One frame of the archive", data, scale),
        ("The square, enlarged", data.isel(_DETAIL), scale),
        ("Filled", detail["filled"], scale),
        ("Standard deviation of the fill", detail["sd"], {"cmap": "magma"}),
    ]
    for axes, (title, values, style) in zip([frame, *below], maps, strict=True):
        figure.colorbar(axes.imshow(values, interpolation="nearest", **style), ax=axes, shrink=0.85)
        axes.set(title=title, xticks=[], yticks=[])
    corner = _DETAIL["x"].start, _DETAIL["y"].start
    frame.add_patch(Rectangle(corner, *detail["sd"].shape, fill=False, color="red"))
    draw_stencil(left, truth.stencil, "True stencil")
    draw_stencil(right, estimate.stencil, "Chosen and fitted")
    figure.savefig(path, dpi=90)

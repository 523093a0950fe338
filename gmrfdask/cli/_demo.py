"""The demo command."""

from __future__ import annotations

import json
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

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
_FILES = ("archive.zarr", "selection.zarr", "demo.png", "report.html")


@click.command()
@click.option("--out", metavar="DIR", help="The folder to fill.  [default: a new gmrfdask-demo]")
@overwrite_option
@click.option("--json", "as_json", is_flag=True, help="Print the selection as JSON.")
@click.option("--report", metavar="FILE.html", help="[default: report.html in the folder]")
@seed_option
@cluster_options
def command(out: str | None, overwrite: bool, as_json: bool, report: str | None, seed: int) -> None:
    """Make an archive from a known model, and find the model again."""
    from gmrfdask.results._atomic import check_target, replacing

    names = (f"gmrfdask-demo{f'-{n}' * (n > 1)}" for n in count(1))
    folder = Path(out or next(name for name in names if overwrite or not Path(name).exists()))
    archive, saved, picture, page = (folder / name for name in _FILES)
    page = Path(report or page)
    for path in archive, saved, picture, page:
        check_target(path, overwrite)

    truth = gd.GMRF(_TRUTH, mean=10.0)
    field = gd.simulate(truth, shape=(_SIDE, _SIDE), samples=_FRAMES, seed=seed)
    gd.write_lattice(field.where(_coverage()).rename("field"), archive, overwrite=overwrite)
    x = gd.open_lattice(archive)
    chosen = gd.select_neighbourhood(x, radius=4)
    with_command(chosen).save(saved, overwrite=overwrite)
    click.echo(json.dumps(chosen.to_dict()) if as_json else _comparison(truth, chosen))
    with replacing(picture, overwrite) as path:
        _draw(x, truth, chosen.model, path)
    gd.write_report(chosen, page, overwrite=overwrite)
    say(f"\nData: {archive}\nResult: {saved}\nPicture: {picture}\nReport: {page}")


def _coverage() -> xr.DataArray:
    """Return where a radar sees: a disc, less the shadow of a hill."""
    import numpy as np
    import xarray as xr

    y, x = np.mgrid[:_SIDE, :_SIDE] / _SIDE - 0.5
    shadow = (np.abs(np.arctan2(y, x) + 0.8) < 0.1) & (np.hypot(y, x) > 0.15)
    return xr.DataArray((np.hypot(y, x) < 0.49) & ~shadow, dims=("y", "x"))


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


def _draw(x: xr.DataArray, truth: gd.GMRF, estimate: gd.GMRF, path: Path) -> None:
    from gmrfdask.fields._plots import draw_stencil
    from gmrfdask.results._figures import panels

    figure, (frame, left, right) = panels(None, 3)
    figure.colorbar(frame.imshow(x[0]), ax=frame, shrink=0.85)
    frame.set(title="One frame of the archive", xlabel="column", ylabel="row")
    draw_stencil(left, truth.stencil, "True stencil")
    draw_stencil(right, estimate.stencil, "Chosen and fitted")
    figure.savefig(path, dpi=90)

"""``gmrfdask simulate``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Output,
    boundary_option,
    given,
    output_options,
    seed_option,
    writing_options,
)
from gmrfdask.cli.options._models import model_options
from gmrfdask.cli.options._values import Sizes

if TYPE_CHECKING:
    from gmrfdask.results._base import Result


@click.command()
@model_options(whole=True)
@click.option("--shape", type=Sizes(2), metavar="ROWSxCOLUMNS", help="The size of each field.")
@click.option("--samples", type=int, default=1, show_default=True, help="How many fields.")
@click.option("--sequence", is_flag=True, help="Let them persist and move as the fitted dates do.")
@boundary_option
@seed_option
@click.option("--chunks", type=Sizes(3), metavar="S,Y,X", help="The stored chunks' shape.")
@click.option(
    "--dtype",
    type=click.Choice(["float64", "float32"]),
    default="float64",
    show_default=True,
    help="The stored precision.",
)
@writing_options
@output_options("Where to write: .zarr, or else .nc or .tif.  [required]")
def command(output: Output, chunks: tuple[int, ...] | None, dtype: str, **options: Any) -> Result:
    """Draw fields of any size from a covariance or a saved model."""
    from gmrfdask.fields._simulation import describe

    if output.out is None:
        raise gd.InputError("Say where to write, as in --out fields.zarr.")
    fields = gd.simulate(**given(options))
    gd.write_lattice(fields.astype(dtype), output.out, overwrite=output.overwrite, chunks=chunks)
    return describe(fields, output.out)

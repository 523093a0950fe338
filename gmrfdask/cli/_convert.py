"""``gmrfdask convert``."""

from __future__ import annotations

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Output,
    Source,
    lattice_input,
    output_options,
    writing_options,
)
from gmrfdask.cli.options._values import Sizes


@click.command()
@click.option("--chunks", metavar="S,Y,X", type=Sizes(3), help="The stored chunks' shape.")
@click.option("--shards", metavar="S,Y,X", type=Sizes(3), help="Group chunks in files this big.")
@lattice_input
@writing_options
@output_options("Where to write: .zarr, or else .nc or .tif.  [required]")
def command(
    source: Source, output: Output, chunks: tuple[int, ...] | None, shards: tuple[int, ...] | None
) -> gd.Inspection:
    """Write files as one Zarr store that is ready for analysis.

    The store holds floats along (sample, y, x), with NaN for missing cells, and keeps the
    coordinates and CRS. It is then inspected.
    """
    if output.out is None:
        raise gd.InputError("Say where to write, as in --out archive.zarr.")
    x = source.open()
    gd.write_lattice(x, output.out, overwrite=output.overwrite, chunks=chunks, shards=shards)
    return gd.inspect_lattice(output.out, var=str(x.name))

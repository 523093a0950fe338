"""The residuals command."""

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
from gmrfdask.cli.options._fill_model import ModelChoice, model_choice


@click.command()
@model_choice("A saved GMRF or selection.  [default: select one, up to order 6]")
@click.option(
    "--threshold",
    type=click.FloatRange(min=0, min_open=True),
    default=5.0,
    show_default=True,
    help="List residuals beyond this many standard deviations.",
)
@click.option(
    "--max-listed",
    type=click.IntRange(min=1),
    default=1000,
    show_default=True,
    help="List no more.",
)
@lattice_input
@writing_options
@output_options("Write every cell's residual: .zarr, .nc or .tif.")
def command(
    source: Source, choice: ModelChoice, threshold: float, max_listed: int, output: Output
) -> gd.Outliers:
    """Find spikes and bad pixels by their leave-one-out residuals."""
    from gmrfdask.io.write._lattice import check_output

    if output.out:
        check_output(output.out, output.overwrite)
    x = source.open()
    model = choice.get(x)
    found = gd.find_outliers(x, model, threshold=threshold, max_listed=max_listed)
    if output.out:
        residuals = gd.residuals(x, model).rename("residual")
        gd.write_lattice(residuals, output.out, overwrite=output.overwrite)
    return found

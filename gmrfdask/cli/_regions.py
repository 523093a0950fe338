"""The regions command."""

from __future__ import annotations

from typing import Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Output,
    Source,
    compute_options,
    confidence_option,
    lattice_input,
    output_options,
    seed_option,
    with_command,
)
from gmrfdask.cli.options._fill_model import covariate_option, open_covariates
from gmrfdask.cli.options._models import load_model, saved_model_option
from gmrfdask.cli.options._regions import region_options


@click.command()
@region_options
@click.option(
    "--period",
    type=click.Choice(["hour", "day", "month", "year", "all"]),
    help="Average the samples of each period too.",
)
@click.option(
    "--domain",
    metavar="FILE|observed|all",
    help="The cells that count: where this map is neither 0 nor missing, or where any sample is "
    "observed.  [default: all, but observed without --regions]",
)
@saved_model_option(help="A saved field model or GMRF.  [default: fit one if there are gaps]")
@covariate_option
@confidence_option
@click.option("--draws", default=100, show_default=True, help="Joint draws of the gaps.")
@seed_option
@click.option("--export", metavar="FILE.csv", help="Write a row for each date and region.")
@lattice_input
@compute_options
@output_options("Save the result as Zarr, or as a table if the name ends in .csv.")
def command(
    source: Source,
    output: Output,
    model: str | None,
    covariates: tuple[str, ...],
    export: str | None,
    **options: Any,
) -> gd.RegionMeans:
    """Average catchments or other regions at each date, with intervals where cells are missing.

    Cells are weighted by their area in each region.
    """
    from gmrfdask.gapfill.regions._result import require_csv

    output.check(export)
    if export:
        require_csv(export)
    found = gd.region_means(
        source.open(),
        model=None if model is None else load_model(model, whole=True),
        covariates=open_covariates(covariates, source),
        **options,
    )
    with_command(found)
    if output.out:
        write = found.export if output.out.lower().endswith(".csv") else found.save
        write(output.out, overwrite=output.overwrite)
    if export:
        found.export(export, overwrite=output.overwrite)
    return found

"""The select command."""

from __future__ import annotations

from typing import Any

import click

import gmrfdask as gd
from gmrfdask.cli._stats import saved_stats, statistics_options
from gmrfdask.cli.options._common import (
    Source,
    by_option,
    compute_options,
    given,
    lattice_input,
    result_output,
)
from gmrfdask.cli.options._values import refuse_options


@click.command()
@statistics_options
@click.option(
    "--isotropic/--anisotropic", show_default=True, help="The same weights in all four directions."
)
@click.option(
    "--criterion",
    type=click.Choice(["auto", "slope", "cv", "aic", "bic"]),
    help="How to choose.  [default: auto]",
)
@click.option("--order", type=int, help="Do not choose: fit this disc.")
@click.option("--rho", type=float, help="Bound the precision's largest eigenvalue.")
@by_option
@lattice_input
@compute_options
@result_output
def command(source: Source, order: int | None, **options: Any) -> Any:
    """Choose and fit the neighbourhood of a GMRF.

    SOURCE is a file, several, a folder, a quoted pattern, or statistics saved by "gmrfdask stats".
    """
    options = given(options)
    if order is not None:
        refuse_options(("radius", "criterion", "by"), "with --order")
    x = saved_stats(source) or source.open()
    return (
        gd.select_neighbourhood(x, **options) if order is None else gd.fit_gmrf(x, order, **options)
    )

"""``gmrfdask fit``."""

from __future__ import annotations

from typing import Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Source,
    cluster_options,
    given,
    lattice_input,
    result_output,
    seed_option,
    transform_option,
)
from gmrfdask.cli.options._fill_model import (
    covariate_option,
    marginal_option,
    open_covariates,
    time_option,
)


def _powers(ctx: click.Context, param: click.Parameter, text: str | None) -> list[int] | None:
    return None if text is None else [click.INT(each, param, ctx) for each in text.split(",")]


@click.command()
@covariate_option
@transform_option()
@marginal_option
@click.option(
    "--powers",
    metavar="N,N",
    callback=_powers,
    help="One GMRF for each, fine to coarse: 1 is rough, 3 smooth.  [default: by held-out error]",
)
@click.option("--isotropic/--anisotropic", default=None, help="[default: by held-out error]")
@click.option("--plane/--no-plane", default=None, help="In the mean.  [default: by held-out error]")
@time_option
@click.option("--calibrate/--no-calibrate", default=True, help="Fit intervals to hidden cells.")
@click.option("--cells", type=int, help="Observed cells to sample.  [default: 400000]")
@seed_option
@lattice_input
@cluster_options
@result_output
def command(source: Source, covariates: tuple[str, ...], **options: Any) -> gd.FieldModel:
    """Fit a model of the whole field, for fill and simulate."""
    return gd.fit_field(source.open(), open_covariates(covariates, source), **given(options))

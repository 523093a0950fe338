"""gmrfdask variogram"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Source,
    boundary_option,
    compute_options,
    given,
    lattice_input,
    mean_option,
    result_output,
    transform_option,
)
from gmrfdask.cli.options._models import family_option, fixed_option, isotropic_option
from gmrfdask.cli.options._values import Numbers, refuse_options

if TYPE_CHECKING:
    from gmrfdask._types import TransformName
    from gmrfdask.fields._families import FamilyLike

_OF_VARIOGRAM = ("max_lag", "bin_width", "estimator", "directions", "tolerance")
_OF_FAMILY = ("fixed", "nugget", "isotropic")
_OF_LIKELIHOOD = ("boundary", "mean", "tile", "increments")


@click.command()
@click.option(
    "--max-lag", type=int, help="Longest distance, in cells.  [default: half a side, at most 32]"
)
@click.option(
    "--bin-width", type=float, default=1.0, show_default=True, help="Of a class of distance."
)
@click.option(
    "--estimator",
    type=click.Choice(["matheron", "cressie-hawkins"]),
    default="matheron",
    show_default=True,
    help="The second resists outliers.",
)
@click.option(
    "--directions",
    metavar="A,B,...",
    type=Numbers(),
    help="Degrees from rising columns towards rising rows, such as 0,45,90,135.",
)
@click.option("--tolerance", type=float, help="Degrees either side of a direction.")
@family_option(help="Fit this covariance family.")
@click.option(
    "--method",
    type=click.Choice(["least-squares", "likelihood"]),
    default="least-squares",
    show_default=True,
    help="Cressie's weighted fit to the variogram, or a likelihood, with standard errors.",
)
@fixed_option
@click.option("--nugget/--no-nugget", default=True, show_default=True, help="Estimate a nugget.")
@isotropic_option
@boundary_option
@mean_option("sample")
@click.option(
    "--tile", type=int, default=128, show_default=True, help="Side of the likelihood's tiles."
)
@click.option(
    "--increments/--no-increments",
    default=None,
    help="Fit the steps between neighbours.  [default: the data decide]",
)
@lattice_input
@transform_option()
@compute_options
@result_output
def command(
    source: Source,
    family: FamilyLike | None,
    method: str,
    transform: TransformName | None,
    **options: Any,
) -> gd.Variogram | gd.CovarianceFit:
    """Estimate the variogram, or fit a covariance family.

    Distances are in cells. With --family, a saved result is a --model for simulate, approximate
    and spectrum.
    """

    def chosen(*names: str) -> dict[str, Any]:
        return given({name: options[name] for name in names})

    if family is None:
        refuse_options(("method", *_OF_FAMILY, *_OF_LIKELIHOOD), "without --family")
    elif method == "likelihood":
        refuse_options(_OF_VARIOGRAM, "on the likelihood")
        settings = chosen(*_OF_FAMILY, *_OF_LIKELIHOOD)
        return gd.fit_covariance(source.open(), family, transform=transform, **settings)
    else:
        from gmrfdask.fields.fitting._parameters import free_parameters

        refuse_options(_OF_LIKELIHOOD, "without --method likelihood")
        free_parameters(family, **chosen(*_OF_FAMILY))  # refuses a bad one before the pass
    variogram = gd.variogram(source.open(), transform=transform, **chosen(*_OF_VARIOGRAM))
    return variogram if family is None else variogram.fit(family, **chosen(*_OF_FAMILY))

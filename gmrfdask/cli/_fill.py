"""The fill command."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Output,
    Source,
    cluster_options,
    confidence_option,
    lattice_input,
    output_options,
    say,
    seed_option,
)
from gmrfdask.cli.options._stencil import ModelChoice, model_choice
from gmrfdask.cli.options._values import Number

if TYPE_CHECKING:
    import xarray as xr


@click.command()
@model_choice
@click.option(
    "--domain",
    metavar="FILE|observed",
    help='Fill only where this map is neither 0 nor missing; "observed": where any sample is.',
)
@click.option(
    "--max-distance",
    type=click.FloatRange(min=0),
    metavar="CELLS",
    help="Fill only this near an observed cell.",
)
@click.option(
    "--minimum",
    default="auto",
    type=Number("auto", "none"),
    help="Raise lower fills to this number, or none.  [default: 0 if no cell is negative]",
)
@click.option("--uncertainty", is_flag=True, help="Also write NAME_sd, NAME_lower and NAME_upper.")
@confidence_option
@click.option(
    "--draws", type=click.IntRange(min=1), metavar="N", help="Also write N draws, as NAME_draw_1..."
)
@seed_option
@click.option("--damp/--no-damp", default=True, help="Damp a model that would ring in holes.")
@lattice_input
@cluster_options
@output_options("Write the filled lattice: .zarr, .nc or .tif.")
def command(
    source: Source,
    choice: ModelChoice,
    output: Output,
    domain: str | None,
    max_distance: float | None,
    uncertainty: bool,
    confidence: float,
    draws: int | None,
    seed: int,
    **shared: Any,
) -> gd.FillValidation | None:
    """Fill missing cells, and score the filling on hidden ones.

    Without --out, only the score is printed.
    """
    from gmrfdask.io.write._lattice import check_output

    if output.out:
        check_output(output.out, output.overwrite)
    elif uncertainty or draws or domain or max_distance is not None:
        raise gd.InputError("--uncertainty, --draws, --domain and --max-distance need --out.")
    shared["minimum"] = None if shared["minimum"] == "none" else shared["minimum"]
    x = source.open()
    options: dict[str, Any] = shared | {"domain": _domain(domain, x), "max_distance": max_distance}
    model = choice.get(x)
    if not output.out:
        return gd.validate_fill(x, model, confidence=confidence, seed=seed, **shared)

    name = "value" if x.name is None else str(x.name)
    if uncertainty:
        layers = gd.fill_with_uncertainty(x, model, confidence=confidence, **options)
        layers = layers.rename({n: name if n == "filled" else f"{name}_{n}" for n in layers})
    else:
        layers = gd.fill_gaps(x, model, **options).to_dataset(name=name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model allows waves", gd.GmrfWarning)  # said above
        if draws:
            drawn = gd.draw_gaps(x, model, draws=draws, seed=seed, **options)
            layers = layers.assign({f"{name}_draw_{i + 1}": drawn[i] for i in range(draws)})
        score = _score(x, model, output, confidence=confidence, seed=seed, **shared)
    gd.write_lattice(layers, output.out, overwrite=output.overwrite)
    _account(x, gd.open_lattice(output.out, var=name), output.out)
    return score


def _domain(given: str | None, x: xr.DataArray) -> xr.DataArray | None:
    if given == "observed":
        return x.notnull().any(x.dims[:1]).compute()
    return None if given is None else gd.open_lattice(given)


def _score(x: xr.DataArray, model: Any, output: Output, **options: Any) -> gd.FillValidation | None:
    """Validate. Data with nothing to hide are still filled, unless the score was asked for."""
    from gmrfdask.gapfill._validation import NothingToHideError

    try:
        return gd.validate_fill(x, model, **options)
    except NothingToHideError as error:
        if output.as_json or output.report or output.plot:
            raise
        warnings.warn(f"There is no score. {error}", gd.GmrfWarning, stacklevel=1)
        return None


def _account(x: xr.DataArray, written: xr.DataArray, path: str) -> None:
    before, after = (each.isnull().sum(each.dims[1:]).to_numpy() for each in (x, written))
    frame = x[0].size
    filled = before.sum() - after.sum()
    say(f"Filled {filled:,} of {before.sum():,} missing cells, in {path}.")
    if blank := ((before == frame) & (after < frame)).sum():
        say(f"Samples with no observed cell, which hold the model's mean: {blank:,}.")

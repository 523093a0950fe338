"""The fill command."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Output,
    Source,
    confidence_option,
    lattice_input,
    output_options,
    say,
    seed_option,
    writing_options,
)
from gmrfdask.cli.options._fill_model import (
    ModelChoice,
    covariate_option,
    marginal_option,
    model_choice,
    open_covariates,
    time_option,
)
from gmrfdask.cli.options._values import Number, Numbers, refuse_options

if TYPE_CHECKING:
    import xarray as xr


@click.command()
@model_choice("A saved field model, GMRF or selection.  [default: as gmrfdask fit makes it]")
@click.option("--stencil", is_flag=True, help="Select one GMRF, up to order 6, and fill with that.")
@covariate_option
@marginal_option
@time_option
@click.option("--absent-dates", is_flag=True, help="Put back the dates a regular archive lacks.")
@click.option(
    "--other-dates",
    metavar="FILES",
    multiple=True,
    help="More frames to draw on but not to fill, such as the days before; repeatable.",
)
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
    "--exceed", type=Numbers(), help="Also write the chance of exceeding each, as NAME_exceeds_1..."
)
@click.option(
    "--draws", type=click.IntRange(min=1), metavar="N", help="Also write N draws, as NAME_draw_1..."
)
@seed_option
@click.option("--damp/--no-damp", default=True, help="Damp a stencil that would ring in holes.")
@click.option("--wrap/--no-wrap", default=True, help="Fill across the seam of a global grid.")
@lattice_input
@writing_options
@output_options("Write the filled lattice: .zarr, .nc or .tif.")
def command(
    source: Source,
    choice: ModelChoice,
    output: Output,
    domain: str | None,
    uncertainty: bool,
    confidence: float,
    draws: int | None,
    seed: int,
    stencil: bool,
    wrap: bool,
    covariates: tuple[str, ...],
    time: bool | None,
    marginal: Any,
    exceed: list[float] | None,
    absent_dates: bool,
    other_dates: tuple[str, ...],
    **options: Any,
) -> gd.FillValidation | None:
    """Fill missing cells, and score the filling on hidden ones.

    Without --out, only the score is printed.
    """
    from gmrfdask.gapfill._result import as_maps, runs_upwards
    from gmrfdask.gapfill.temporal._axis import every_date
    from gmrfdask.io.write._lattice import check_output

    if output.out:
        check_output(output.out, output.overwrite)
    elif uncertainty or draws or exceed:
        raise gd.InputError("--exceed, --uncertainty and --draws need --out.")
    if not choice.asks_for_field:
        refuse_options(["marginal"], "on a stencil or a saved model")
    if stencil and choice.model is not None:
        raise gd.InputError("--model is fitted already; leave out --stencil.")
    if covariates and not choice.asks_for_field and choice.model is None:
        raise gd.InputError("A stencil has no covariates; leave out its options, or --covariate.")
    x = every_date(source.open()) if absent_dates else source.open()
    if other_dates:
        cuts = {dim: cut for dim, cut in source.sel.items() if dim != x.dims[0]}
        options["other_dates"] = replace(source, paths=other_dates, sel=cuts).open()
    options["minimum"] = None if options["minimum"] == "none" else options["minimum"]
    options |= {"domain": _domain(domain, x), "covariates": open_covariates(covariates, source)}
    if choice.asks_for_field:
        fitting: dict[str, Any] = {"seed": seed, "transform": choice.transform, "time": time}
        fitting["marginal"] = marginal or "auto"
        model = gd.fit_field(x, options["covariates"], **fitting)
    else:
        model = choice.get(x)
    if getattr(model, "time", None) is None:
        if time:
            raise gd.InputError("The model has no time. Leave out --use-time, or fit one that has.")
    elif time is False:
        model = replace(model, time=None, residual=None)
    else:
        for fact, text in model.time.facts().items():  # type: ignore[union-attr]
            say(f"{fact.capitalize()}: {text}.")
        if len(x) == 1 and not other_dates:
            say("There are no nearby dates to draw on; name their files with --other-dates.")
    if not output.out:
        return gd.validate_fill(x, model, confidence=confidence, seed=seed, **options)

    name = "value" if x.name is None else str(x.name)
    if uncertainty or exceed:
        asked: dict[str, Any] = {"confidence": confidence, "exceed": exceed or (), "wrap": wrap}
        layers = gd.fill_with_uncertainty(x, model, **asked, **options)
        if not uncertainty:
            layers = layers.drop_vars(["sd", "lower", "upper", "bias"], errors="ignore")
        layers = layers.rename({n: name if n == "filled" else f"{name}_{n}" for n in layers})
    else:
        layers = gd.fill_gaps(x, model, wrap=wrap, **options).to_dataset(name=name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model allows waves", gd.GmrfWarning)  # said above
        if draws:
            drawn = gd.draw_gaps(x, model, draws=draws, seed=seed, wrap=wrap, **options)
            layers = layers.assign({f"{name}_draw_{i + 1}": drawn[i] for i in range(draws)})
        score = _score(x, model, output, confidence=confidence, seed=seed, **options)
    gd.write_lattice(layers, output.out, overwrite=output.overwrite)
    written = {"data": x, "filled": gd.open_lattice(output.out, var=name)}
    shown = _account(x, written["filled"], output.out, model)
    if score is None or shown is None or not (output.plot or output.report):
        return score
    if uncertainty:
        written["sd"] = gd.open_lattice(output.out, var=f"{name}_sd")
    elif score._maps is not None:
        return score  # its patch has the uncertainty too
    frames = {key: each[shown] for key, each in written.items()}
    return replace(score, _maps=as_maps(frames, f"sample {shown}", runs_upwards(x)))


def _domain(given: str | None, x: xr.DataArray) -> xr.DataArray | None:
    from gmrfdask.io._regions import as_map
    from gmrfdask.lattice._lattice import as_lattice

    if given == "observed":
        return x.notnull().any(x.dims[:1]).compute()
    if given is None:
        return None
    found = gd.open_lattice(given)
    return found if found.shape[1:] == x.shape[1:] else as_map(found, as_lattice(x), "The domain")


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


def _account(x: xr.DataArray, written: xr.DataArray, path: str, model: Any) -> int | None:
    """Say what was filled, and return the sample that has most of both data and filled cells."""
    from gmrfdask.gapfill._frames import missing_by_sample

    before, after = map(missing_by_sample, (x, written))
    frame = x.size // len(x)
    filled = before.sum() - after.sum()
    say(f"Filled {filled:,} of {before.sum():,} missing cells, in {path}.")
    if blank := ((before == frame) & (after < frame)).sum():
        held = "were filled from time" if getattr(model, "time", None) else "hold the model's mean"
        say(f"Samples with no observed cell, which {held}: {blank:,}.")
    both = (before - after).clip(max=frame - before)
    return int(both.argmax()) if both.any() else None

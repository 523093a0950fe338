"""gmrfdask clipped: fit a clipped Gaussian field, and put error bars on area averages."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Source,
    boundary_option,
    compute_options,
    confidence_option,
    current_output,
    given,
    lattice_input,
    result_output,
    seed_option,
    with_command,
)
from gmrfdask.cli.options._models import (
    FAMILY_NAMES,
    family_option,
    fixed_option,
    isotropic_option,
    saved_model_option,
)
from gmrfdask.cli.options._regions import region_options
from gmrfdask.cli.options._values import Numbers, refuse_options

if TYPE_CHECKING:
    from gmrfdask.results._base import Result

_MODEL = ("thresholds", "nugget", "isotropic", "boundary", "max_lag")
_FIT = ("family", "method", "fixed", "chains", "steps", "sweeps", "tile", "tiles")
_AVERAGE: tuple[str, ...] = ("values", "by", "box", "persistence", "confidence", "replicates")
_AVERAGE += ("regions", "name_by", "weights")


def _families(ctx: click.Context, param: click.Parameter, text: str | None) -> list[str] | None:
    if text is None:
        return None
    return list(FAMILY_NAMES) if text == "all" else [name.strip() for name in text.split(",")]


@click.command()
@click.option(
    "--classes",
    "edges",
    metavar="A,B,...",
    type=Numbers(),
    help="Cut the values at these edges.  [default: the values are classes 0, 1, ...]",
)
@family_option(default="exponential")
@click.option(
    "--compare",
    metavar="all|A,B,...",
    callback=_families,
    help="Rank these families by pairwise likelihood, and go on with the best.",
)
@saved_model_option(help="A saved clipped fit or comparison, instead of fitting.")
@click.option(
    "--method",
    type=click.Choice(["auto", "pairwise", "sem", "mcem"]),
    default="auto",
    show_default=True,
    help="Pairwise likelihood, stochastic EM or Monte Carlo EM; auto picks by size.",
)
@click.option(
    "--thresholds",
    metavar="global|sample|A,B,...",
    default="global",
    show_default=True,
    type=Numbers("global", "sample"),
    help="From the area fractions of the archive or of each sample, or known.",
)
@fixed_option
@click.option(
    "--nugget/--no-nugget", show_default=True, help="Also estimate a share of white noise."
)
@isotropic_option
@boundary_option
@click.option(
    "--max-lag", type=int, help="The longest step between paired cells.  [default: <= 32]"
)
@click.option("--chains", type=int, default=4, show_default=True, help="EM chains.")
@click.option("--steps", type=int, help="EM steps.  [default: until the chains agree, <= 1600]")
@click.option("--sweeps", type=int, default=3, show_default=True, help="Gibbs sweeps an EM step.")
@click.option("--tile", type=int, help="The side of EM's tiles.  [default: 64]")
@click.option("--tiles", type=int, help="The most tiles that EM uses.  [default: 131,072 cells]")
@click.option("--average", is_flag=True, help="Give area averages with error bars as the result.")
@click.option(
    "--values",
    metavar="A,B,...",
    type=Numbers(),
    help="What each class counts for.  [default: its mean with --classes, else its number]",
)
@click.option("--by", metavar="GROUPS", help="An average for each: sample, date, month, year, ...")
@click.option("--box", type=int, metavar="CELLS", help="An average for each square of this side.")
@region_options
@click.option(
    "--weights",
    type=click.Choice(["area", "equal"]),
    default="area",
    show_default=True,
    help="Cells count by their area on the ground, or all alike.",
)
@click.option(
    "--persistence", type=float, help="Correlation of consecutive samples.  [default: estimated]"
)
@confidence_option
@click.option("--replicates", type=int, default=1000, show_default=True, help="Of the bootstrap.")
@click.option("--save-fit", metavar="PATH", help="With --average, also save the fit.")
@click.option("--look-alikes", metavar="PATH", help="Write a simulated image for each sample.")
@seed_option
@lattice_input
@compute_options
@result_output
def command(source: Source, edges: list[float] | None, seed: int, **options: Any) -> Result:
    """Model class maps as a clipped Gaussian field; put error bars on area averages."""
    output = current_output()
    output.check(options["save_fit"], options["look_alikes"])
    if not options["average"]:
        refuse_options(_AVERAGE, "without --average")
    x = source.open()
    classes = x if edges is None else gd.classify(x, edges)
    result = _fit(classes, seed, options)
    fit = result.best if isinstance(result, gd.ClippedComparison) else result
    if options["save_fit"]:
        with_command(result).save(options["save_fit"], overwrite=output.overwrite)
    if options["look_alikes"]:
        images = gd.look_alikes(fit, like=classes, seed=seed)
        gd.write_lattice(images, options["look_alikes"], overwrite=output.overwrite)
    if not options["average"]:
        return result
    if options["values"] is None and edges is not None:
        options["values"] = x
    return gd.area_average(classes, fit, seed=seed, **{name: options[name] for name in _AVERAGE})


def _fit(classes: Any, seed: int, options: dict[str, Any]) -> gd.ClippedFit | gd.ClippedComparison:
    if options["model"]:
        refuse_options((*_MODEL, *_FIT, "compare"), "with --model")
        saved = gd.load(options["model"])
        if not isinstance(saved, gd.ClippedFit | gd.ClippedComparison):
            raise gd.InputError(
                f"--model {options['model']} holds a {type(saved).__name__}; give a clipped fit."
            )
        return saved
    shared = given({name: options[name] for name in _MODEL})
    if options["compare"]:
        refuse_options(_FIT, "with --compare")
        return gd.compare_clipped(classes, options["compare"], **shared)
    own = {name: options[name] for name in _FIT}
    return gd.fit_clipped(classes, seed=seed, **own, **shared)

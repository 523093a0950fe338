"""gmrfdask spectrum"""

from __future__ import annotations

from typing import Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Source,
    by_option,
    compute_options,
    current_output,
    lattice_input,
    result_output,
    transform_option,
)
from gmrfdask.cli.options._models import saved_model_option
from gmrfdask.cli.options._values import Numbers, Sizes


@click.command()
@click.option(
    "--segment",
    type=Sizes(2),
    metavar="N|ROWSxCOLUMNS",
    help="Cells in a segment.  [default: 256, or the frame if smaller]",
)
@click.option(
    "--overlap", type=float, default=0.5, show_default=True, help="Share of a segment repeated."
)
@click.option(
    "--taper",
    "--window",
    "taper",
    type=click.Choice(["hann", "hamming", "blackman", "blackmanharris", "boxcar"]),
    help="Fades a segment out.  [default: hann; boxcar for --periodogram]",
)
@click.option(
    "--detrend",
    type=click.Choice(["constant", "linear", "none"]),
    default="constant",
    show_default=True,
    help="Remove each segment's mean, its plane, or nothing.",
)
@click.option(
    "--min-coverage",
    type=float,
    default=0.0,
    show_default=True,
    help="Skip segments with a smaller share of cells observed.",
)
@click.option(
    "--spacing",
    metavar="DY[,DX]|km",
    type=Numbers("km"),
    help="The size of a cell; km takes it from the geography.  [default: from the coordinates]",
)
@click.option(
    "--slope-range", type=(float, float), metavar="LOW HIGH", help="Frequencies for the slope."
)
@saved_model_option(help="Show this saved model's spectrum beside the data's.")
@click.option(
    "--periodogram",
    metavar="PATH",
    help="Also write each whole frame's periodogram, as Zarr or NetCDF.",
)
@by_option
@lattice_input
@transform_option()
@compute_options
@result_output
def command(
    source: Source, model: str | None, periodogram: str | None, taper: str | None, **options: Any
) -> gd.Spectrum:
    """Estimate the power spectrum and its slope.

    Averages the periodograms of tapered segments (Welch's method). Frequencies are in cycles per
    unit of the coordinates.
    """
    from gmrfdask.io.write._lattice import check_output
    from gmrfdask.spectra._result import comparable_model

    output = current_output()
    output.check(periodogram)
    if periodogram is not None:
        check_output(periodogram, output.overwrite)
    fitted = None if model is None else comparable_model(gd.load(model), options["transform"])
    x = source.open()
    if options["spacing"] and len(options["spacing"]) == 1:
        options["spacing"] *= 2
    if taper is not None:
        options["taper"] = taper
    if periodogram is not None:
        shared = options.keys() & {"taper", "detrend", "spacing", "transform"}
        frames = gd.periodogram(x, **{name: options[name] for name in shared})
    spectrum = gd.power_spectrum(x, **options)
    if periodogram is not None:
        gd.write_lattice(frames, periodogram, overwrite=output.overwrite)
    return spectrum if fitted is None else spectrum.with_model(fitted)

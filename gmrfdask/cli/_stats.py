"""The stats command, and the options that it shares with select."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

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
    stack,
    transform_option,
)
from gmrfdask.cli.options._values import refuse_options

statistics_options = stack(
    click.option("--radius", type=float, help="Of the largest disc, in cells.  [default: up to 6]"),
    boundary_option,
    mean_option("sample", "pixel"),
    transform_option(),
)


def saved_stats(source: Source) -> gd.LatticeStats | None:
    """Return the sum of the statistics that the sources are, or None if they are data."""
    from gmrfdask.results._fetch import is_result

    if not any(map(is_result, source.paths)):
        return None
    refuse_options([option.name for option in fields(source)[1:]], "on saved statistics")
    total = _load(source.paths[0])
    for path in source.paths[1:]:
        total = _add(total, _load(path))
    return total


def _load(path: str) -> gd.LatticeStats:
    stats = gd.load(path)
    if not isinstance(stats, gd.LatticeStats):
        raise gd.InputError(
            f'{path} is a saved {type(stats).__name__}; "gmrfdask report" shows it.'
        )
    return stats


def _add(old: gd.LatticeStats, new: gd.LatticeStats) -> gd.LatticeStats:
    if repeated := old._repeated(new):
        raise gd.InputError(
            f"{repeated:,} of these samples are in the statistics already, and would count twice. "
            "Leave them out, for instance with --sel."
        )
    return old + new


@click.command()
@statistics_options
@click.option(
    "--add", metavar="STATS", help="Add the data to these statistics, with their options."
)
@lattice_input
@compute_options
@result_output
def command(source: Source, add: str | None, **options: Any) -> gd.LatticeStats:
    """Read a lattice once, and keep what "select" needs.

    To add a day: gmrfdask stats day.nc --add all.zarr --out all.zarr --overwrite
    """
    options = given(options)
    old = None if add is None else _load(add)
    new = saved_stats(source)
    if new is not None:
        refuse_options(options, "on saved statistics")
    else:
        if old is not None:
            mean = old.means if old.centring == "pixel" else old.options["mean"]
            made = {"radius": old.radius, "boundary": old.boundary, "transform": old.transform}
            options = made | {"mean": mean} | options
        new = gd.lattice_stats(source.open(), **options)
    return new if old is None else _add(old, new)

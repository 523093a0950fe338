"""``gmrfdask changepoints``: where the mean of a series, or of each pixel, jumps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Source,
    compute_options,
    confidence_option,
    lattice_input,
    result_output,
    seed_option,
    transform_option,
)

if TYPE_CHECKING:
    import pandas as pd


def _period_or_name(_context: click.Context, _option: click.Parameter, text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


@click.command()
@click.option("--column", metavar="NAME", help="The column of a table that holds the series.")
@click.option(
    "--time",
    metavar="NAME",
    help="The column that labels the rows.  [default: dates, names or a rising first one]",
)
@click.option(
    "--noise",
    type=click.Choice(["gaussian", "poisson"]),
    default="gaussian",
    show_default=True,
    help="Noise of one variance, or counts.",
)
@click.option(
    "--criterion",
    type=click.Choice(["mirror", "gcv", "soft"]),
    default="mirror",
    show_default=True,
    help="How the number of splits is chosen; soft is a baseline.",
)
@click.option(
    "--balance", default=2.0, show_default=True, help="Above 1, even splits are favoured."
)
@click.option("--sigma", type=float, help="The noise's standard deviation.  [default: estimated]")
@click.option(
    "--refine/--no-refine",
    default=True,
    show_default=True,
    help="Move changes to their likeliest places and drop the weak ones.",
)
@click.option("--level", default=0.01, show_default=True, help="Chance of a change in pure noise.")
@click.option("--max-changes", type=int, help="The most splits.  [default for an archive: 64]")
@click.option("--replicates", type=int, help="Noise series to simulate.  [default: up to 100]")
@click.option(
    "--season",
    default="auto",
    show_default=True,
    callback=_period_or_name,
    help="A cycle to remove: auto, none, year, week, day, or its period in time steps.",
)
@click.option(
    "--segments",
    type=click.Choice(["auto", "constant", "linear"]),
    default="auto",
    show_default=True,
    help="What lies between changes; auto takes lines where they fit better.",
)
@click.option(
    "--fdr", type=float, help="Keep only the pixels that pass at this false discovery rate."
)
@click.option("--plain", is_flag=True, help="Take the noise to be independent, without checking.")
@confidence_option
@lattice_input
@transform_option()
@seed_option
@compute_options
@result_output
def command(
    source: Source, column: str | None, time: str | None, **options: Any
) -> gd.ChangePoints | gd.ChangeMaps:
    """Find where the mean of a series, or of each pixel, jumps.

    SOURCE is a table, of which one column is taken, or a (time, y, x) archive.
    """
    from gmrfdask.io._tables import is_text_table

    if len(source.paths) == 1 and is_text_table(source.paths[0], None):
        return gd.change_points(_table_series(source, column, time), **options)
    if column is not None or time is not None:
        raise gd.InputError("--column and --time are for one table; for an archive use --var.")
    archive = source.open()
    return gd.change_points(archive[:, 0, 0] if archive[0].size == 1 else archive, **options)


def _table_series(source: Source, column: str | None, time: str | None) -> pd.Series:
    from gmrfdask.io._tables import listing

    workbook = str(source.paths[0]).lower().endswith(".xlsx")
    for name in source.options:
        if name != "nodata" and not (workbook and name == "var"):  # which names a sheet
            raise gd.InputError(
                f"--{name.replace('_', '-')} is for archives; a table is read with --column, "
                "--time and --nodata."
            )
    table = cast("pd.DataFrame", gd.open_table(source.paths[0], **source.options))
    table = table.rename(columns=str)
    labels = [str(name) for name in table.attrs["labels"]]
    if time is None:
        distinct = [
            name for i, name in enumerate(labels) if table.index.unique(i).size == len(table)
        ]
        first = table.iloc[:, 0]
        rising = table.shape[1] > 1 and first.name != column and (first.diff().iloc[1:] > 0).all()
        time = distinct[0] if distinct else first.name if rising else None

    if time in labels:
        table.index = _as_times(table.index.get_level_values(labels.index(time)))
    elif time in table.columns:
        table = table.set_index(time)
    elif time is not None:
        names = listing([*labels, *table.columns])
        raise gd.InputError(f"There is no column {time!r} for --time; the columns are {names}.")

    if column is None and table.shape[1] == 1:
        return table.iloc[:, 0].rename(None if table.columns[0] == "0" else table.columns[0])
    if column not in table.columns:
        cause = (
            "Choose the series" if column is None else f"{column!r} is no column of values; choose"
        )
        raise gd.InputError(f"{cause} with --column among {listing(list(table.columns))}.")
    return table[column]


def _as_times(labels: pd.Index) -> pd.Index:
    """Read ISO dates as dates. Other labels stay text, since 03/04 could be March or April."""
    import pandas as pd

    if labels.dtype.kind != "O":
        return labels
    dates = pd.to_datetime(labels, format="ISO8601", utc=True, errors="coerce")
    return labels if dates.hasnans else dates

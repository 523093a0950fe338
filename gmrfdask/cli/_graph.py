"""The graph command."""

from __future__ import annotations

from typing import Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    Output,
    Source,
    compute_options,
    given,
    lattice_input,
    output_options,
    precision_option,
    seed_option,
    transform_option,
    with_command,
)


@click.command()
@click.option(
    "--criterion",
    type=click.Choice(["mirror", "gcv", "cp", "ebic", "fdr", "stars"]),
    help="How many neighbours each variable gets.  [default: mirror]",
)
@click.option(
    "--rule",
    type=click.Choice(["and", "or"]),
    help="Whether both ends must choose an edge.  [default: and]",
)
@click.option("--level", type=float, help="For fdr: the share of false edges.  [default: 0.1]")
@click.option("--gamma", type=float, help="For ebic: the weight of the search.  [default: 0.5]")
@click.option("--max-degree", type=int, help="The most a variable may choose.  [default: 30]")
@click.option("--replicates", type=int, help="Paths of pure noise to simulate.")
@click.option("--within", type=float, metavar="CELLS", help="Join only pixels this near.")
@transform_option("rank")
@click.option(
    "--missing",
    type=click.Choice(["impute", "drop", "mean"]),
    help="Draw values for gaps, drop their samples, or fill in means.  [default: impute]",
)
@click.option(
    "--plain", is_flag=True, help="The paper's method: no corrections, and --missing drop."
)
@click.option(
    "--covariate",
    "covariates",
    metavar="NAME",
    multiple=True,
    help="A column to regress out; repeatable.",
)
@click.option(
    "--batch",
    "batches",
    metavar="NAME",
    multiple=True,
    help="A column of groups whose means to take out; repeatable.",
)
@click.option("--factors", type=int, help="Principal components to take out.  [default: 0]")
@click.option(
    "--subsamples", type=int, help="Give each edge its stability over so many.  [for stars: 20]"
)
@click.option(
    "--instability", type=float, help="For stars: how far subsamples may differ.  [default: 0.05]"
)
@click.option("--drop", metavar="NAME", multiple=True, help="A column to leave out; repeatable.")
@click.option("--transpose", is_flag=True, help="The file has a row for each variable.")
@click.option("--header/--no-header", default=None, help="Whether a text file starts with names.")
@click.option(
    "--export",
    metavar="FILE",
    multiple=True,
    help="Write the edges as .csv, .tsv, .graphml or .npz; repeatable.",
)
@precision_option
@seed_option
@lattice_input
@compute_options
@output_options("Save the result as Zarr.")
def command(
    source: Source, output: Output, export: tuple[str, ...], precision: str | None, **options: Any
) -> None:
    """Find which variables depend on each other, given all the rest.

    SOURCE is a table with a row for each sample (CSV, TSV, xlsx, Parquet, Feather, h5ad, Matrix
    Market, Zarr, NetCDF, .npy), or a stack of lattices whose pixels are the variables.
    """
    from gmrfdask.graphs._export import check_format
    from gmrfdask.io.write._matrix import write_matrix

    output.check(*export, precision)
    for path in export:
        check_format(path)
    reading = {name: options.pop(name) for name in ("drop", "transpose", "header")}
    table = gd.open_table(source.files, **reading, **source.options)

    options = given(options)
    graph = with_command(gd.select_graph(table, **options))
    assert isinstance(graph, gd.Graph)
    if output.out:
        graph.save(output.out, overwrite=output.overwrite)
    for path in export:
        graph.export(path, overwrite=output.overwrite)
    output.show(graph)
    # Last, so that everything else is kept if no precision exists.
    if precision:
        write_matrix(graph.precision, precision, output.overwrite)

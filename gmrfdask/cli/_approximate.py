"""``gmrfdask approximate``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import (
    cluster_options,
    current_output,
    precision_option,
    result_output,
)
from gmrfdask.cli.options._models import model_options
from gmrfdask.cli.options._values import Sizes


@click.command()
@model_options(required=False)
@click.option("--matrix", metavar="FILE", help="Or a covariance matrix, with --graph.")
@click.option("--shape", type=Sizes(2), metavar="ROWSxCOLUMNS", help="Fit on this torus.")
@click.option(
    "--domain",
    "--mask",
    "domain",
    metavar="FILE",
    help="Or where this map, in any sample, is neither 0 nor missing.",
)
@click.option("--var", metavar="NAME", help="The variable to read from --domain.")
@click.option("--graph", metavar="FILE", help="Or on an adjacency matrix or a saved graph.")
@click.option("--size", type=int, help="The odd side of a square neighbourhood.  [default: 5]")
@click.option("--order", type=int, help="Or a disc: 1 has 4 neighbours, 2 has 8, 3 has 12.")
@click.option(
    "--criterion",
    type=click.Choice(["cmls", "kl", "correlation"]),
    default="cmls",
    show_default=True,
    help="What to minimise; kl and correlation need a torus.",
)
@click.option(
    "--isotropic/--anisotropic",
    default=None,
    help="Tie weights under rotation and reflection.  [default: as the covariance is]",
)
@click.option("--categories", type=int, help="Kinds of cell near a domain's edge.  [default: 4]")
@click.option("--alpha", type=float, help="The least eigenvalue allowed to the precision.")
@precision_option
@cluster_options
@result_output
def command(
    model: Any,
    matrix: str | None,
    domain: str | None,
    var: str | None,
    graph: str | None,
    precision: str | None,
    **options: Any,
) -> gd.Approximation:
    """Fit a sparse GMRF to a covariance, on a torus, a map's cells or a graph."""
    if (model is None) == (matrix is None) or (matrix is None) != (graph is None):
        raise gd.InputError(
            "Give the covariance one way: --family and --scale, or --model, each with --shape or "
            "--domain; or --matrix with --graph."
        )
    if var is not None and domain is None:
        raise gd.InputError("--var names a variable of --domain; give that file too.")
    output = current_output()
    output.check(precision)
    result = gd.approximate(
        model if matrix is None else gd.open_table(matrix),
        domain=None if domain is None else _marked(domain, var),
        graph=None if graph is None else _adjacency(graph),
        **options,
    )
    if precision is not None:
        from gmrfdask.io.write._matrix import write_matrix

        write_matrix(result.precision, precision, output.overwrite)
    return result


def _marked(path: str, var: str | None) -> Any:
    """Return the cells that any sample of a file marks."""
    x = gd.open_lattice(path, var=var)
    return (x.fillna(0) != 0).any([x.dims[0]])


def _adjacency(path: str) -> Any:
    return gd.load(path) if Path(path).suffix == ".zarr" else gd.open_table(path)

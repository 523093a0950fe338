"""``gmrfdask inspect``."""

from __future__ import annotations

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import Source, cluster_options, lattice_input, result_output


@click.command()
@click.option("--full", is_flag=True, help="Read every cell of a large archive, not a spread.")
@lattice_input
@cluster_options
@result_output
def command(source: Source, full: bool) -> gd.Inspection:
    """Say how files are understood, and what their cells hold.

    Shows the variable, axes, chunks, units, shares of missing and zero cells, and values that
    look like undeclared codes for missing data.
    """
    return gd.inspect_lattice(source.files, full=full, **source.options)

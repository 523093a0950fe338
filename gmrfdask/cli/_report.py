"""The report command."""

from pathlib import Path

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import overwrite_option, say


@click.command()
@click.argument("result")
@click.option("--out", "--report", metavar="FILE.html", help="[default: RESULT, ending in .html]")
@overwrite_option
def command(result: str, out: str | None, overwrite: bool) -> None:
    """Write one HTML page about a result that was saved with --out."""
    loaded = gd.load(result)
    out = out or str(Path(result).resolve().with_suffix(".html"))
    gd.write_report(loaded, out, overwrite=overwrite)
    click.echo(loaded.summary().text())
    say(f"Wrote {out}")

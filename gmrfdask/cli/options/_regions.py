"""The options that name regions."""

import click

from gmrfdask.cli.options._common import stack

region_options = stack(
    click.option(
        "--regions",
        metavar="FILE",
        help="Polygons (GeoJSON, GeoPackage, shapefile), or a map of whole numbers where 0 is "
        "none.  [default: the whole lattice]",
    ),
    click.option("--name-by", metavar="ATTRIBUTE", help="The attribute that names the polygons."),
)

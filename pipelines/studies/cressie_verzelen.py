"""Tables 1 to 3 of Cressie and Verzelen (2008), beside the published values.

Table 1 needs no data. Tables 2 and 3 need the coastline of Rongelap Island (the data set
``rongelap`` of the R package geoRglm) as a CSV with columns x and y, in metres. Nothing is random.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.path import Path as Polygon

import gmrfdask as gd

SIZES = (3, 5, 7, 9)
PUBLISHED_ZETA = {"cmls": (1.15e-2, 2.32e-5, 7.22e-7), "correlation": (0.22, 1.32e-3, 1.55e-5)}
# A row for each size, a column for each number of categories.
PUBLISHED_C = 0.01 * np.array([
    [23.02, 18.45, 18.19, 18.15],
    [13.40, 6.79, 5.06, 4.18],
    [10.84, 5.17, 4.12, 3.27],
    [8.73, 2.89, 2.24, 1.79],
])  # fmt: skip
PUBLISHED_KL = np.array([
    [34.05, 27.90, 27.61, 27.63],
    [30.39, 16.11, 10.71, 10.47],
    [21.48, 12.28, 9.49, 7.19],
    [19.76, 6.35, 4.09, 3.79],
])  # fmt: skip


def torus_table():
    """Table 1: the correlation exp(-3 d / 7) on a 64 x 64 torus."""
    rows = []
    for criterion, (i, size) in itertools.product(
        ("cmls", "correlation", "kl"), enumerate(SIZES[:3])
    ):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The best predictor")  # the table shows it
            fit = gd.approximate(
                gd.Exponential(scale=7 / 3), shape=(64, 64), size=size, criterion=criterion
            )
        rows.append(
            {
                "criterion": criterion,
                "size": size,
                "zeta": fit.measures["zeta"],
                "unconstrained zeta": fit.unconstrained.get("zeta", np.nan),
                "published": PUBLISHED_ZETA.get(criterion, [np.nan] * 3)[i],
                "correlation error": (fit.correlations.fitted - fit.correlations.target)
                .abs()
                .max(),
            }
        )
    return pd.DataFrame(rows)


def island(coast, spacing):
    """Return which multiples of ``spacing`` lie within the coastline."""
    low, high = np.floor(coast.min(axis=0) / spacing), np.ceil(coast.max(axis=0) / spacing)
    x, y = np.meshgrid(*(spacing * np.arange(a, b + 1) for a, b in zip(low, high, strict=True)))
    return Polygon(coast).contains_points(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)


def island_table(mask, spacing, sizes):
    """Tables 2 and 3: the paper's fitted Matérn covariance on the island."""
    theta1, theta2 = 161.7, 52.42
    scale = theta1 / (2 * np.sqrt(theta2)) / spacing
    covariance = gd.Matern(scale, theta2, variance=2.92, nugget=3.67)
    rows = []
    for size, categories in itertools.product(sizes, (1, 2, 3, 4)):
        fit = gd.approximate(covariance, domain=mask, size=size, categories=categories)
        cell = SIZES.index(size), categories - 1
        rows.append(
            {
                "size": size,
                "categories": categories,
                "c": fit.measures["c"],
                "published c": PUBLISHED_C[cell],
                "kl": fit.measures["kl"],
                "published kl": PUBLISHED_KL[cell],
                "floor binds": bool(fit.unconstrained),
            }
        )
    return pd.DataFrame(rows)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coast", type=Path, help="the coastline; without it, only Table 1")
    parser.add_argument("--spacing", type=float, default=40, help="of the grid, in metres")
    parser.add_argument("--sizes", type=int, nargs="+", choices=SIZES, default=SIZES)
    parser.add_argument("--out", type=Path, help="a folder for the tables as CSV")
    options = parser.parse_args(argv)

    tables = {"torus": torus_table()}
    if options.coast:
        mask = island(pd.read_csv(options.coast)[["x", "y"]].to_numpy(), options.spacing)
        print(f"The island has {mask.sum():,} cells; the paper's grid of 40 m has 1,323.\n")
        tables["rongelap"] = island_table(mask, options.spacing, options.sizes)
    for name, table in tables.items():
        print(table.to_string(index=False, float_format="{:.4g}".format, na_rep="-"), end="\n\n")
        if options.out:
            options.out.mkdir(parents=True, exist_ok=True)
            table.to_csv(options.out / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()

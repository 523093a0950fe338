"""The variance of likelihood estimates against what theory and the fits themselves promise.

First, Figure 5.1 of Kozintsev (1999): the maximum likelihood estimate of a spherical scale of 5 on
tori of growing size, against the inverse Fisher information. Second, windows with gaps: how often
the interval of 1.96 standard errors covers the truth.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gmrfdask as gd

SCALE = 5.0
WINDOW_TRUTH = gd.Exponential(3)
GAPS = ("none", "cloud, 40%", "scattered, 30%", "scattered, 70%")


def draw(model, side, rng, boundary="window"):
    seed = int(rng.integers(2**32))
    field = gd.simulate(model, shape=(side, side), boundary=boundary, seed=seed)
    return field.compute(scheduler="sync").to_numpy().reshape(side, side)


def fisher_bound(side):
    """The thesis's equations 5.7 and 5.8, from the eigenvalues of two block-circulant matrices."""
    lags = np.minimum(np.arange(side), side - np.arange(side))
    t = np.minimum(np.hypot(lags[:, None], lags) / SCALE, 1)
    values = gd.BlockCirculant(gd.Spherical(SCALE)(lags[:, None], lags)).eigenvalues
    slopes = gd.BlockCirculant(1.5 * t * (1 - t**2) / SCALE).eigenvalues
    return 2 / np.sum((slopes / values) ** 2)


def fit_on_torus(rng, side):
    field = draw(gd.Spherical(SCALE), side, rng, "torus")
    known = {"mean": 0.0, "nugget": False, "fixed": {"variance": 1.0}}
    return gd.fit_covariance(field, gd.Spherical, boundary="torus", **known).covariance.scale


def torus_table(sides, runs, seed):
    rows = []
    for side in sides:
        scales = np.array(gd.replicate(fit_on_torus, runs, seed=seed, args=[side], stream=side))
        squares, bound = (scales - scales.mean()) ** 2, fisher_bound(side)
        rows.append(
            {
                "cells": side * side,
                "mean": scales.mean(),
                "variance": scales.var(ddof=1),
                "bound": bound,
                "ratio": scales.var(ddof=1) / bound,
                "ratio +/-": 1.96 * squares.std() / np.sqrt(runs) / bound,
            }
        )
    return pd.DataFrame(rows)


def fit_on_window(rng, side, gaps):
    field = draw(WINDOW_TRUTH, side, rng)
    if gaps.startswith("cloud"):
        cloud = draw(gd.Matern(3), side, rng)
        field[cloud > np.quantile(cloud, 0.6)] = np.nan
    elif gaps != "none":
        field[rng.random(field.shape) < int(gaps[-3:-1]) / 100] = np.nan
    fit = gd.fit_covariance(field, gd.Exponential, nugget=False)
    return fit.covariance.scale, fit.standard_errors["scale"], fit.method.endswith("increments")


def window_table(side, runs, seed):
    rows = []
    for stream, gaps in enumerate(GAPS):
        results = gd.replicate(fit_on_window, runs, seed=seed, args=[side, gaps], stream=stream)
        scales, errors, on_increments = np.transpose(results)
        rows.append(
            {
                "gaps": gaps,
                "on increments": on_increments.mean(),
                "mean": scales.mean(),
                "spread": scales.std(ddof=1),
                "standard error": np.sqrt(np.mean(errors**2)),
                "coverage": np.mean(np.abs(scales - WINDOW_TRUTH.scale) < 1.96 * errors),
            }
        )
    return pd.DataFrame(rows)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="for each torus")
    parser.add_argument("--sides", type=int, nargs="+", default=[12, 16, 20, 32, 40, 64])
    parser.add_argument("--window-runs", type=int, default=200, help="for each kind of gap")
    parser.add_argument("--window-side", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder for the tables and the figure")
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.GmrfWarning)  # every run counts, doubtful or not
        torus = torus_table(args.sides, args.runs, args.seed)
        window = window_table(args.window_side, args.window_runs, args.seed)
    for table in torus, window:
        print(table.to_string(index=False, float_format="{:.4g}".format), end="\n\n")
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        torus.to_csv(args.out / "torus.csv", index=False)
        window.to_csv(args.out / "window.csv", index=False)
        figure, ax = plt.subplots(layout="constrained")
        ax.loglog(torus.cells, torus.bound, label="Fisher bound")
        ax.loglog(torus.cells, torus.variance, "o:", label="simulated")
        ax.set(xlabel="cells", ylabel="variance of the estimated scale")
        ax.legend()
        figure.savefig(args.out / "fisher-bound.png")
        plt.close(figure)


if __name__ == "__main__":
    main()

"""False edges on tables that are not independent and Gaussian, corrected and plain.

With --riboflavin (DSM; from the R package hdi) and --sst (NOAA's ERSST v5, sst.mnmean.nc), real
variables are also made independent of each other, so that every edge among them is false.
"""

import argparse
import runpy
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import gmrfdask as gd

STUDY = runpy.run_path(str(Path(__file__).with_name("graphs.py")))


def autoregressive(x, coefficients):
    columns = zip(x.T, np.broadcast_to(coefficients, x.shape[1]), strict=True)
    return np.column_stack([signal.lfilter([np.sqrt(1 - a**2)], [1, -a], c) for c, a in columns])


def seasonal(rng, x):
    phases = rng.uniform(0, 2 * np.pi, x.shape[1])
    season = 3 * np.cos(2 * np.pi * np.arange(len(x))[:, None] / 12 + phases)
    return autoregressive(x, rng.uniform(0, 0.9, x.shape[1])) + season


def with_gaps(share, rng, x):
    return np.where(rng.random(x.shape) < share, np.nan, x)


SPOILERS = {
    "Gaussian": lambda rng, x: x,
    "multivariate t, 5 degrees": lambda rng, x: x / np.sqrt(rng.chisquare(5, (len(x), 1)) / 5),
    "lognormal": lambda rng, x: np.exp(x),
    "autocorrelated 0.7": lambda rng, x: autoregressive(x, 0.7),
    "own autocorrelation, season": seasonal,
    "lognormal, autocorrelated": lambda rng, x: np.exp(autoregressive(x, 0.7)),
    "half zeros": lambda rng, x: np.maximum(x, 0) ** 2,
    "0.2% missing": partial(with_gaps, 0.002),
    "1% missing": partial(with_gaps, 0.01),
    "10% missing": partial(with_gaps, 0.1),
}


def random_phases(rng, x):
    """Independent series, each with the spectrum of its column."""
    waves = np.fft.rfft(x, axis=0)
    waves[1:-1] *= np.exp(2j * np.pi * rng.random(waves[1:-1].shape))
    return np.fft.irfft(waves, len(x), axis=0)


def sst_surrogates(sst, kind, rng):
    """Of 1,000 random pixels of a monthly archive."""
    pixels = sst.to_numpy().reshape(len(sst), -1).astype(float)
    pixels = pixels[:, np.ptp(pixels, axis=0) > 0]
    x = pixels[:, rng.choice(pixels.shape[1], 1000, replace=False)]
    if kind == "season kept":
        usual = pd.DataFrame(x).groupby(np.arange(len(x)) % 12).transform("mean").to_numpy()
        x = usual + random_phases(rng, x - usual)
    elif kind == "values kept":
        ranks = random_phases(rng, x).argsort(axis=0).argsort(axis=0)
        x = np.take_along_axis(np.sort(x, axis=0), ranks, axis=0)
    elif kind == "years shuffled":
        years = x[: len(x) // 12 * 12].reshape(-1, 12, 1000)
        x = np.column_stack([rng.permutation(pixel).ravel() for pixel in years.transpose(2, 0, 1)])
    else:
        x = random_phases(rng, x)
    return pd.DataFrame(x, sst[sst.dims[0]].to_numpy()[: len(x)])


def independent_tables(args):
    tables = {
        "Poisson(0.05), 200 x 1000": lambda rng: rng.poisson(0.05, (200, 1000)),
        "negative binomial, 200 x 1000": lambda rng: rng.negative_binomial(0.3, 0.2, (200, 1000)),
        "lognormal, 200 x 1000": lambda rng: rng.lognormal(size=(200, 1000)),
    }
    if args.riboflavin:
        genes = gd.open_table(args.riboflavin, drop="q_RIBFLV").to_numpy()
        tables["riboflavin, shuffled"] = lambda rng: rng.permuted(genes, axis=0)
        tables["Gaussian of that shape"] = lambda rng: rng.standard_normal(genes.shape)
    if args.sst:
        sst = gd.open_lattice(args.sst).compute()
        for kind in "random phases", "season kept", "values kept", "years shuffled":
            tables[f"ERSST, {kind}"] = partial(sst_surrogates, sst, kind)
    return tables


def scores(table, truth, seed, methods, **options):
    for method in methods:
        try:
            graph = gd.select_graph(table, plain=method == "plain", seed=seed, **options)
        except gd.InputError:  # the plain method has too few complete rows
            continue
        found = STUDY["accuracy"](STUDY["edge_set"](graph), truth)
        yield found | {"method": method, "estimated false": graph.false_edges}


def summarise(rows):
    groups = pd.DataFrame(rows).groupby(["data", "method"], sort=False)
    summary = groups[["found", "false", "estimated false", "F1", "false share"]].mean()
    summary["most found"], summary["least F1"] = groups["found"].max(), groups["F1"].min()
    summary["greatest share"] = groups["false share"].max()
    return summary


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variables", type=int, default=300)
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--methods", nargs="+", default=["corrected", "plain"])
    parser.add_argument("--only", default="", help="the cases whose names contain this")
    parser.add_argument("--riboflavin", help="riboflavin.csv.gz")
    parser.add_argument("--sst", help="sst.mnmean.nc")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    summaries = []
    with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
        for name, make in (SPOILERS | independent_tables(args)).items():
            if args.only not in name:
                continue
            rows = []
            for draw in range(args.draws):
                rng = np.random.default_rng([args.seed, draw])
                if name in SPOILERS:
                    x, truth = STUDY["draw_table"](rng, args.samples, args.variables)
                    found = scores(make(rng, x), truth, draw, args.methods, criterion="fdr")
                else:
                    found = scores(make(rng), set(), draw, args.methods)
                rows += [{"data": name} | row for row in found]
            summaries.append(summarise(rows))
            print(summaries[-1].round(3).to_string(), flush=True)
    return pd.concat(summaries)


if __name__ == "__main__":
    main()

"""Jansen (2023), Table 1: missed and false change points on Poisson blocks, beside ruptures' PELT.

Also measures how often pure noise yields a change.
"""

import argparse
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import gmrfdask as gd

# The "blocks" function of Donoho and Johnstone (1994).
PLACES = np.array([0.10, 0.13, 0.15, 0.23, 0.25, 0.40, 0.44, 0.65, 0.76, 0.78, 0.81])
JUMPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
# Per cent of runs by number of false changes (rows) and missed changes (columns).
PUBLISHED = np.array([[30, 1.5], [33.5, 3], [19, 0], [7, 0], [4.5, 0], [1.5, 0]])
VARIANTS = {
    "subtree, mirror Cp": {"refine": False},
    "subtree, mirror GCV": {"refine": False, "criterion": "gcv"},
    "subtree, q = 1": {"refine": False, "balance": 1},
    "soft threshold": {"criterion": "soft"},
    "default (refined)": {},
}
C_PELT, PYTHON_PELT = "ruptures KernelCPD, Anscombe", "ruptures Pelt, Poisson"


def blocks(length):
    """Return the intensity and the first index of each new segment."""
    positions = np.round(PLACES * length).astype(int)
    return 3.5 + (np.arange(length)[:, None] >= positions) @ JUMPS, positions


def compiled_pelt(counts):
    """Run ruptures' C version of PELT, which tries every position, on stabilised counts."""
    import ruptures

    search = ruptures.KernelCPD("linear", min_size=1, jump=1).fit(2 * np.sqrt(counts + 3 / 8))
    return search.predict(pen=2 * np.log(counts.size))[:-1]


def poisson_pelt(counts):
    """Run ruptures' Python version of PELT on the Poisson deviance."""
    import math

    import ruptures

    class Deviance(ruptures.base.BaseCost):
        model, min_size = "poisson", 1

        def fit(self, signal):
            self.signal, self.sums = signal, [0, *np.cumsum(signal).tolist()]
            return self

        def error(self, start, end):
            total = self.sums[end] - self.sums[start]
            return -2 * total * math.log(total / (end - start)) if total else 0.0

    search = ruptures.Pelt(custom_cost=Deviance(), min_size=1, jump=1).fit(counts)
    return search.predict(pen=2 * math.log(counts.size))[:-1]


def score(positions, fitted, length):
    """A true change is found if some estimate is within half the shortest segment of it."""
    intensity, truth = blocks(length)
    distances = np.abs(np.subtract.outer(truth, positions)).min(1, initial=length)
    found = distances < np.diff(truth).min() / 2
    return {
        "missed": np.count_nonzero(~found),
        "false": len(positions) - np.count_nonzero(found),
        "distance": distances[found].mean() if found.any() else np.nan,
        "error": np.mean((fitted - intensity) ** 2),
    }


def run_ours(rng, length, seed):
    counts = rng.poisson(blocks(length)[0])
    fits = {
        name: gd.change_points(counts, noise="poisson", replicates=400, seed=seed, **options)
        for name, options in VARIANTS.items()
    }
    return [{"method": name, **score(f.positions, f.fitted, length)} for name, f in fits.items()]


def run_peer(rng, length, name):
    counts = rng.poisson(blocks(length)[0])
    positions = np.array((compiled_pelt if name == C_PELT else poisson_pelt)(counts), int)
    fitted = np.concatenate([np.full(len(s), s.mean()) for s in np.split(counts, positions)])
    return [{"method": name, **score(positions, fitted, length)}]


def simulate(args):
    """One seed gives every method the same series."""
    jobs = [(run_ours, args.runs, args.seed)]
    if find_spec("ruptures"):
        jobs += [(run_peer, args.runs, C_PELT), (run_peer, args.peer_runs, PYTHON_PELT)]
    rows = []
    for function, runs, last in jobs:
        # Stream 0 is the one that change_points draws its own noise from.
        options = {"seed": args.seed, "stream": 1, "args": (args.length, last)}
        for run, scores in enumerate(gd.replicate(function, runs, **options) if runs else []):
            rows += [{"run": run, **each} for each in scores]
    return pd.DataFrame(rows)


def table_one(runs):
    """Per cent of runs with 0 to 5 or more false changes, as "none missed / some missed"."""
    shares = {"published": PUBLISHED}
    for name, rows in runs.groupby("method", sort=False):
        shares[name] = np.zeros((6, 2))
        np.add.at(shares[name], (rows["false"].clip(upper=5), rows["missed"].clip(upper=1)), 1)
        shares[name] *= 100 / len(rows)
    cells = {name: [f"{a:.3g} / {b:.3g}" for a, b in each] for name, each in shares.items()}
    return pd.DataFrame(cells, index=[*"01234", "5+"]).T


def averages(runs):
    runs = runs.assign(exact=100.0 * (runs["missed"] + runs["false"] == 0))
    grouped = runs.groupby("method", sort=False)
    means = grouped[["exact", "missed", "false", "distance", "error"]].mean()
    return means.assign(runs=grouped.size())


def false_alarms(series, seed):
    """Per cent of pure-noise series with any change, as "refined / subtree as chosen"."""
    rng, cells = np.random.default_rng(seed), {}
    for rate in (None, 0.05, 5):
        noise = "poisson" if rate else "gaussian"
        for length in (10, 30, 100, 1000):
            shape = (length, 1, series)
            x = rng.poisson(rate, shape) if rate else rng.standard_normal(shape)
            fits = [gd.change_points(x, noise=noise, refine=r, seed=seed) for r in (True, False)]
            shares = [f"{100 * float((fit.maps['count'] > 0).mean()):.1f}" for fit in fits]
            cells.setdefault(length, {})[f"{noise} {rate or ''}"] = " / ".join(shares)
    return pd.DataFrame(cells)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--peer-runs", type=int, default=10, help="for the slow Python PELT")
    parser.add_argument("--length", type=int, default=4000)
    parser.add_argument("--noise-series", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a CSV file for the scores of every run")
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.GmrfWarning)
        runs = simulate(args)
        alarms = false_alarms(args.noise_series, args.seed)
    if args.out:
        runs.to_csv(args.out, index=False)
    tables = {
        "Per cent of runs by false changes (none missed / some missed)": table_one(runs),
        "Means": averages(runs),
        f"Means of the first {args.peer_runs} runs": averages(runs[runs["run"] < args.peer_runs]),
        "Per cent of pure-noise series with a change, by length (refined / not)": alarms,
    }
    for title, table in tables.items():
        print(f"{title}\n{table.to_string(float_format='{:.3g}'.format)}\n")
    return runs


if __name__ == "__main__":
    main()

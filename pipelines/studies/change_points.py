"""Jansen (2023), Table 1: missed and false change points on Poisson blocks, beside ruptures' PELT.

Also measures how often noise of many kinds yields a change, how often a step in it is found, and
the scores on series of the Turing Change Point Dataset.
"""

import argparse
import json
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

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


def noise_cases(rng, length, series):
    """Yield a name, series with no change (one a column), and options. The values are monthly."""
    shape, t = (length, series), np.arange(length)[:, None]
    wave, share = np.sin(2 * np.pi * t / 12), t / length

    def ar(phi):
        return lfilter([1], [1, -phi], rng.standard_normal((length + 200, series)), axis=0)[200:]

    def rain(wet):
        return (rng.random(shape) < wet) * rng.gamma(0.7, 8, shape)

    yield "independent Gaussian", ar(0), {}
    for phi in (0.2, 0.5, 0.8, 0.95, 1):
        yield f"AR(1), {phi}", ar(phi), {}
    yield "AR(1), 0.8, 30% missing", np.where(rng.random(shape) < 0.3, np.nan, ar(0.8)), {}
    yield "AR(1), 0.9, plus white noise", ar(0.9) + 2 * ar(0), {}
    yield "AR(1), 0.8, 100 values", ar(0.8)[:100], {}
    yield "AR(1), 0.8, 30 values", ar(0.8)[:30], {}
    yield "season", ar(0) + 3 * wave, {}
    yield "season of 37.3 steps", ar(0) + 2 * np.sin(2 * np.pi * t / 37.3), {}
    for rise in (0.5, 1, 2, 5):
        yield f"trend, rising {rise} in all", ar(0) + rise * share, {}
    yield "quadratic trend", ar(0) + 5 * share**2, {}
    yield "season, trend and AR(1), 0.6", ar(0.6) + 3 * wave + 5 * share, {}
    yield "rain, 85% dry", rain(0.15), {}
    yield "rain, 85% dry, in spells", np.maximum(ar(0.6) - 1.3, 0) ** 1.5, {}
    yield "rain, 85% dry, seasonal", rain(0.15 + 0.14 * wave), {}
    yield "0 or 1, 5% ones", (rng.random(shape) < 0.05) * 1.0, {}
    yield "rounded to 3 deviations", np.round(ar(0) / 3), {}
    yield "a long run of zeros", ar(0) * (np.abs(share - 0.4) > 0.15), {}
    yield "t, 3 degrees", rng.standard_t(3, shape), {}
    yield "lognormal", np.exp(ar(0)), {}
    yield "negative binomial", rng.negative_binomial(2, 0.2, shape), {"noise": "poisson"}
    yield "random walk, plus white noise", ar(1) + 2 * ar(0), {}
    yield "random walk, t increments", rng.standard_t(3, shape).cumsum(0), {}
    yield "quadratic trend, rising 2", ar(0) + 2 * share**2, {}


def step_cases(rng, length, series):
    """Yield the same for series that change once, half way."""
    shape, t = (length, series), np.arange(length)[:, None]
    after, white = t >= length // 2, rng.standard_normal((length + 200, series))
    slow, white = lfilter([1], [1, -0.6], white, axis=0)[200:], white[200:]
    for size in (0.6, 1, 1.5):
        yield f"{size} in independent noise", white + size * after, {}
    yield "3 in AR(1), 0.6", slow + 3 * after, {}
    yield "1.5 beside a season", white + 1.5 * after + 3 * np.sin(2 * np.pi * t / 12), {}
    yield "3 on a trend", white + 3 * after + t / 40, {}
    yield "1.5 in t, 3 degrees", rng.standard_t(3, shape) + 1.5 * after, {}
    yield "drift of a walk, by 1", (white + after - 0.5).cumsum(0), {}
    wet = rng.random(shape) < 0.15 + 0.35 * after
    yield "wet days from 15% to 50%", wet * rng.gamma(0.7, 8, shape), {}


def monthly_fits(values, options, seed):
    """Analyse the columns as pixels, by default and by the plain method."""
    months = pd.date_range("2000", periods=len(values), freq="MS")
    archive = xr.DataArray(values[:, None], {"time": months}, ("time", "y", "x"))
    return [gd.change_points(archive, plain=p, seed=seed, **options) for p in (False, True)]


def share_changed(fit):
    return 100 * float((fit.maps["count"] > 0).sum() / fit.maps["count"].count())


def real_noise(series, seed, shared):
    """Per cent of series with no true change that show one."""
    rng = np.random.default_rng(seed)
    fits = {name: monthly_fits(*case, seed) for name, *case in noise_cases(rng, 240, series)}
    if shared:
        rain = rng.permutation(gd.open_lattice(shared / "rain/CHIRPS5km.tif").to_numpy())
        fits["CHIRPS, shuffled"] = [
            gd.change_points(rain, plain=p, seed=seed) for p in (False, True)
        ]
    shares = {name: map(share_changed, pair) for name, pair in fits.items()}
    return pd.DataFrame(shares, ["default", "plain"]).T


def power(series, seed):
    """Per cent of series with exactly one change, and how well that one is dated."""
    rows = {}
    for name, *case in step_cases(np.random.default_rng(seed), 240, series):
        fit, plain = monthly_fits(*case, seed)
        once, truth = (fit.maps["count"] == 1).to_numpy(), fit.times[120]
        earliest, latest = (fit.maps[end].to_numpy()[once] for end in ("earliest", "latest"))
        near = fit.changes.loc[(fit.changes["position"] - 120).abs() <= 5, "column"]
        rows[name] = {
            "one change": 100 * once.mean(),
            "plain": 100 * float((plain.maps["count"] == 1).mean()),
            "within 5": 100 * near.nunique() / series,
            "interval holds it": 100 * np.mean((earliest <= truth) & (truth <= latest)),
        }
    return pd.DataFrame(rows).T


def f1_score(positions, annotations, margin=5):
    """As in van den Burg and Williams (2020): index 0 is a change, and matches are one to one."""
    found, marks = {0, *positions}, [{0, *each} for each in annotations]

    def matches(marked):
        left = set(found)
        for mark in sorted(marked):
            close = sorted((abs(mark - x), x) for x in left if abs(mark - x) <= margin)
            left -= {x for _, x in close[:1]}
        return len(found) - len(left)

    precision = matches(set().union(*marks)) / len(found)
    recall = np.mean([matches(each) / len(each) for each in marks])
    return 2 * precision * recall / (precision + recall)


def covering(positions, annotations, length):
    """Each marked segment's best Jaccard index with a found one, averaged by length."""
    found, scores = np.unique([0, *positions, length]), []
    for marks in annotations:
        edges = np.unique([0, *marks, length])
        shared = np.minimum.outer(edges[1:], found[1:]) - np.maximum.outer(edges[:-1], found[:-1])
        jaccard = shared.clip(0) / (np.add.outer(np.diff(edges), np.diff(found)) - shared.clip(0))
        scores.append(np.diff(edges) @ jaccard.max(1) / length)
    return np.mean(scores)


def turing(path, seed, methods=("default", "plain")):
    rows = {}
    for name, each in json.loads(path.read_text()).items():
        values, marks, row = np.array(each["values"], float), each["annotations"], {}
        marks = list(marks.values()) if isinstance(marks, dict) else marks
        for method in methods:
            positions = gd.change_points(
                values, plain=method == "plain", seed=seed
            ).positions.tolist()
            row[method, "changes"] = len(positions)
            row[method, "F1"] = f1_score(positions, marks)
            row[method, "covering"] = covering(positions, marks, values.size)
        row["none", "F1"] = f1_score([], marks)
        row["none", "covering"] = covering([], marks, values.size)
        rows[name] = row
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    return table


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--peer-runs", type=int, default=10, help="for the slow Python PELT")
    parser.add_argument("--length", type=int, default=4000)
    parser.add_argument("--noise-series", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a CSV file for the scores of every run")
    parser.add_argument("--real-noise-series", type=int, default=1000)
    parser.add_argument("--data", type=Path, help="the folder with series/ and rain/")
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.GmrfWarning)
        runs = simulate(args)
        alarms, more = false_alarms(args.noise_series, args.seed), {}
        if series := args.real_noise_series:
            more["Per cent with a false change"] = real_noise(series, args.seed, args.data)
            more["One true step"] = power(series, args.seed)
        if args.data:
            more["Turing benchmark"] = turing(args.data / "series/tcpd_part.json", args.seed)
    if args.out:
        runs.to_csv(args.out, index=False)
    tables = {
        "Per cent of runs by false changes (none missed / some missed)": table_one(runs),
        "Means": averages(runs),
        f"Means of the first {args.peer_runs} runs": averages(runs[runs["run"] < args.peer_runs]),
        "Per cent of pure-noise series with a change, by length (refined / not)": alarms,
        **more,
    }
    for title, table in tables.items():
        print(f"{title}\n{table.to_string(float_format='{:.3g}'.format)}\n")
    return runs


if __name__ == "__main__":
    main()

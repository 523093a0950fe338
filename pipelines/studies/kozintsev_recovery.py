"""Kozintsev (1999), sections 3.5 and 4.6: the even columns, and the two-parameter exponential."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

import gmrfdask as gd

SIDE = 32
THETA = (0.7, 1.3)  # of the correlation theta1 ** (distance ** theta2)
THRESHOLDS = special.ndtri([1 / 3, 2 / 3])


def even_columns(draws, sweeps, seed):
    """Hold every second column to (0, 1), and describe the held and the free cells."""
    held = np.broadcast_to(np.arange(SIDE) % 2 == 1, (SIDE, SIDE))
    fields = gd.simulate_conditional(
        gd.Exponential(1 / 0.3),
        np.where(held, 0, np.nan),
        np.where(held, 1, np.nan),
        samples=draws,
        sweeps=sweeps,
        seed=seed,
    ).values
    parts = {"even (held)": fields[:, held], "odd (free)": fields[:, ~held]}
    return pd.DataFrame(
        {"columns": name, "mean": v.mean(), "variance": v.var(), "least": v.min(), "most": v.max()}
        for name, v in parts.items()
    )


def one_run(rng, steps):
    """Return, for each method, the thesis's two parameters and the second's standard error."""
    warnings.simplefilter("ignore", gd.GmrfWarning)  # doubtful runs count like the others
    truth = gd.PoweredExponential((-np.log(THETA[0])) ** (-1 / THETA[1]), THETA[1])
    seed = int(rng.integers(2**32))
    field = gd.simulate(truth, shape=(SIDE, SIDE), seed=seed)
    classes = gd.clip_field(field, THRESHOLDS).compute(scheduler="sync")
    rows = []
    for method in ("sem", "pairwise"):
        fit = gd.fit_clipped(
            classes,
            gd.PoweredExponential,
            method=method,
            thresholds=THRESHOLDS,
            chains=1,
            steps=steps,
            sweeps=2,
            seed=seed,
        )
        found = fit.covariance
        row = {"method": method, "theta1": float(found(0, 1)), "theta2": found.power}
        rows.append(row | {"theta2 standard error": fit.standard_errors["power"]})
    return rows


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=250, help="conditional fields")
    parser.add_argument("--sweeps", type=int, default=45, help="for each conditional field")
    parser.add_argument("--runs", type=int, default=50, help="fits of the exponential")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, help="local worker processes")
    parser.add_argument("--out", help="write every fit as CSV")
    options = parser.parse_args(argv)
    with gd.connect(workers=options.workers):
        columns = even_columns(options.draws, options.sweeps, options.seed)
        runs = gd.replicate(one_run, options.runs, seed=options.seed, args=[options.steps])
    fits = pd.DataFrame([row for run in runs for row in run])
    print(columns.round(4).to_string(index=False))
    print(fits.groupby("method").agg(["mean", "std"]).round(4).to_string())
    if options.out:
        fits.to_csv(options.out, index=False)
    return columns, fits


if __name__ == "__main__":
    main()

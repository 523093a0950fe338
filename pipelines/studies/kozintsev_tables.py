"""Kozintsev (1999), Tables 5.1 and 5.2: the precision that clipping costs.

Each run draws one field on a torus. Its scale is estimated by Gaussian maximum likelihood, and by
stochastic EM after clipping into 2, 3, 4 and 6 equally likely classes at known thresholds.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

import gmrfdask as gd

CLASSES = (2, 3, 4, 6)
SIDES = (20, 22, 24, 28, 30, 32, 34, 38, 40)
MAIN_SIDE = 32
TRUTHS = {"5.1": gd.Spherical(5), "5.2": gd.Matern(2.1, 0.1)}
PUBLISHED = {
    "5.1": [
        (37.2, 13.6, 8.0, 6.1),
        (36.0, 13.0, 5.6, 2.1),
        (17.7, 4.5, 3.0, 1.1),
        (18.8, 8.4, 3.8, 2.4),
        (21.1, 5.7, 3.5, 2.1),
        (18.5, 5.1, 3.5, 2.3),
        (24.9, 6.1, 3.9, 2.3),
        (20.8, 4.3, 2.8, 1.9),
        (18.6, 4.2, 3.9, 2.2),
    ],
    "5.2": [
        (3.9, 2.9, 2.0, 2.0),
        (3.7, 1.9, 1.9, 1.4),
        (4.3, 2.6, 2.1, 1.7),
        (6.7, 2.5, 2.4, 1.6),
        (5.3, 3.0, 1.8, 1.4),
        (3.4, 2.7, 1.4, 1.4),
        (4.6, 2.4, 1.5, 1.2),
        (4.5, 1.9, 1.7, 1.3),
        (5.7, 2.5, 2.1, 1.8),
    ],
}


def eigenvalues(covariance, side):
    lags = np.minimum(np.arange(side), side - np.arange(side))
    return gd.BlockCirculant(covariance(lags[:, None], lags)).eigenvalues


def gaussian_likelihood(truth, side):
    """Return a fine grid of valid scales, with the log-determinant and precision of each."""
    reach = 0.5 if isinstance(truth, gd.Spherical) else 1.3
    scales = truth.scale * np.exp(np.linspace(-reach, reach, 601))
    spectra = np.array([eigenvalues(truth.replace(scale=s), side).ravel() for s in scales])
    valid = spectra.min(axis=1) > 0
    return scales[valid], np.log(spectra[valid]).sum(axis=1), 1 / spectra[valid]


def one_run(rng, truth, root, likelihood, effort, classes):
    """Return the Gaussian estimate of the scale, then EM's for each number of classes."""
    # One short chain often fails the convergence check; its noise is counted in the ratios.
    warnings.filterwarnings("ignore", "The EM chains have not converged")
    spectrum = root * np.fft.fft2(rng.standard_normal(root.shape))
    field = np.fft.ifft2(spectrum).real
    scales, log_determinants, precisions = likelihood
    deviances = log_determinants + precisions @ np.abs(spectrum.ravel()) ** 2 / field.size
    estimates = [scales[deviances.argmin()]]
    for count in classes:
        thresholds = special.ndtri(np.arange(1, count) / count)
        fit = gd.fit_clipped(
            np.digitize(field, thresholds),
            type(truth),
            method="sem",
            thresholds=thresholds,
            fixed={"smoothness": truth.smoothness} if isinstance(truth, gd.Matern) else None,
            boundary="torus",
            chains=1,
            seed=int(rng.integers(2**32)),
            **effort,
        )
        estimates.append(fit.covariance.scale)
    return estimates


def rows(table, side, runs, options):
    truth, seed, classes = TRUTHS[table], options.seed, options.classes
    effort = {"steps": options.steps, "sweeps": options.sweeps}
    args = (
        truth,
        np.sqrt(eigenvalues(truth, side)),
        gaussian_likelihood(truth, side),
        effort,
        classes,
    )
    stream = 100 * list(TRUTHS).index(table) + side
    estimates = np.array(gd.replicate(one_run, runs, seed=seed, args=args, stream=stream))
    variances = estimates.var(axis=0)
    resampled = estimates[np.random.default_rng(seed).integers(runs, size=(2000, runs))].var(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = np.nanquantile(resampled / resampled[:, :1], [0.025, 0.975], axis=0)
    errors = 100 * (estimates / truth.scale - 1)
    for column, count in enumerate(classes, 1):
        yield {
            "table": table,
            "points": side**2,
            "runs": runs,
            "classes": count,
            "ratio": variances[column] / variances[0],
            "low": low[column],
            "high": high[column],
            "published": PUBLISHED[table][SIDES.index(side)][CLASSES.index(count)],
            "bias %": errors[:, column].mean(),
            "bias error %": errors[:, column].std(ddof=1) / np.sqrt(runs),
            "Gaussian bias %": errors[:, 0].mean(),
        }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TRUTHS, default=list(TRUTHS))
    parser.add_argument("--sides", nargs="+", type=int, choices=SIDES, default=SIDES)
    parser.add_argument("--runs", type=int, default=250, help="runs at 32 x 32")
    parser.add_argument("--other-runs", type=int, default=20, help="runs at each other size")
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--sweeps", type=int, default=3, help="a step; the thesis has 15")
    parser.add_argument("--classes", nargs="+", type=int, choices=CLASSES, default=CLASSES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, help="local worker processes")
    parser.add_argument("--out", help="write the table as CSV")
    options = parser.parse_args(argv)
    found = []
    with gd.connect(workers=options.workers):
        for table in options.tables:
            for side in options.sides:
                runs = options.runs if side == MAIN_SIDE else options.other_runs
                found += rows(table, side, runs, options)
    frame = pd.DataFrame(found)
    print(frame.round(2).to_string(index=False))
    if options.out:
        frame.to_csv(options.out, index=False)
    return frame


if __name__ == "__main__":
    main()

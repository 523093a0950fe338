"""How often the 95% interval of an area average holds the mean of the process.

Every run simulates class maps, estimates the thresholds and the covariance from those maps alone,
and bootstraps the average.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import gmrfdask as gd

VALUES = np.array([0, 0.4, 2.2, 9.0])


class Case(NamedTuple):
    truth: gd.Covariance
    shape: tuple[int, int, int]
    wet: tuple[float, ...]  # the share above each threshold
    box: int | None = None
    persistence: float = 0.0
    disc: bool = False


CASES = {
    "frame": Case(gd.Spherical(6), (1, 32, 32), (0.75, 0.5, 0.25)),
    "rain-in-a-disc": Case(gd.Exponential(8), (1, 96, 96), (0.25, 0.08, 0.01), disc=True),
    "boxes": Case(gd.Exponential(2), (1, 32, 32), (0.5, 0.2, 0.05), box=16),
    "time-mean": Case(gd.Exponential(4), (48, 12, 12), (0.25, 0.08, 0.01), persistence=0.6),
}


def one_run(rng, case, replicates):
    """Return the share of intervals that cover, one estimate, and its standard error."""
    warnings.simplefilter("ignore", gd.GmrfWarning)  # doubtful runs count like the others
    seed = int(rng.integers(2**32))
    fields = gd.simulate(case.truth, shape=case.shape[1:], samples=case.shape[0], seed=seed)
    fields = fields.compute(scheduler="sync").values
    for now in range(1, len(fields)):
        fields[now] *= np.sqrt(1 - case.persistence**2)
        fields[now] += case.persistence * fields[now - 1]
    classes = np.digitize(fields, -special.ndtri(case.wet)).astype(float)
    if case.disc:
        side = case.shape[1]
        classes[:, np.hypot(*np.indices((side, side)) - (side - 1) / 2) > side / 2] = np.nan
    fit = gd.fit_clipped(classes, type(case.truth), method="pairwise")
    values = VALUES[: len(fit.fractions)]  # the heaviest class may be absent
    result = gd.area_average(
        classes, fit, values=values, box=case.box, replicates=replicates, seed=seed
    )
    found = {name: column.values.ravel() for name, column in result.average.items()}
    mean = np.diff(VALUES) @ case.wet
    covered = (found["lower"] <= mean) & (mean <= found["upper"])
    wet = 1 - result.fractions.sel({"class": 0})
    wet_covered = (wet["upper"] <= case.wet[0]) & (case.wet[0] <= wet["lower"])
    return (
        covered.mean(),
        wet_covered.values.mean(),
        found["estimate"][0],
        found["standard_error"][0],
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, help="local worker processes")
    parser.add_argument("--out", help="write the table as CSV")
    options = parser.parse_args(argv)
    rows = []
    with gd.connect(workers=options.workers):
        for name in options.cases:
            args, stream = (CASES[name], options.replicates), list(CASES).index(name)
            runs = gd.replicate(one_run, options.runs, seed=options.seed, args=args, stream=stream)
            covered, wet_covered, estimates, errors = np.transpose(runs)
            rows.append(
                {
                    "case": name,
                    "average covered %": 100 * covered.mean(),
                    "error %": 100 * covered.std() / np.sqrt(options.runs),
                    "dry fraction covered %": 100 * wet_covered.mean(),
                    "spread of estimates": estimates.std(ddof=1),
                    "rms standard error": np.sqrt(np.mean(errors**2)),
                }
            )
    frame = pd.DataFrame(rows)
    print(frame.round(3).to_string(index=False))
    if options.out:
        frame.to_csv(options.out, index=False)
    return frame


if __name__ == "__main__":
    main()

"""Class co-occurrence on real radar, beside that of look-alike images from the fitted model."""

import argparse
import warnings

import numpy as np
import pandas as pd

import gmrfdask as gd


def along_x(table, step):
    """Return the shares of the pairs of classes that lie ``step`` columns apart."""
    return table.values[(table["dy"] == 0) & (table["dx"] == step)][0]


def describe(shares):
    """Return each class's chance of recurring, and the share of pairs that skip a class."""
    labels = np.arange(len(shares))
    with np.errstate(invalid="ignore"):
        staying = np.diag(shares) / shares.sum(axis=1)
    skipping = shares[np.abs(labels[:, None] - labels) > 1].sum()
    return {f"{j} stays": staying[j] for j in labels} | {"skips %": 100 * skipping}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="a radar file, folder or glob")
    parser.add_argument("--var")
    parser.add_argument("--classes", default="0.1,1,5", help="class edges, in the files' units")
    parser.add_argument("--family", default="powered-exponential")
    parser.add_argument("--thresholds", choices=["global", "sample"], default="global")
    parser.add_argument("--steps", type=int, nargs="+", default=[1, 4, 16], help="lags to show")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", help="write the table as CSV")
    options = parser.parse_args(argv)

    rain = gd.open_lattice(options.source, var=options.var)
    classes = gd.classify(rain, np.array(options.classes.split(","), float)).compute()
    shared = {"method": "pairwise", "max_lag": 2 * max(options.steps)}
    fit = gd.fit_clipped(
        classes, options.family, isotropic=False, thresholds=options.thresholds, **shared
    )
    images = gd.look_alikes(fit, like=classes, seed=options.seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.GmrfWarning)  # only this fit's counts are used
        simulated = gd.fit_clipped(images, options.family, **shared)
    tables = {
        "observed": fit.co_occurrence["observed"],
        "simulated": simulated.co_occurrence["observed"],
        "model": fit.co_occurrence["model"],
    }
    frame = pd.DataFrame(
        {"cells apart": step, "pairs": name, **describe(along_x(table, step))}
        for step in options.steps
        for name, table in tables.items()
    )
    print(f"{fit!r}\n\n{frame.round(3).to_string(index=False)}")
    if options.out:
        frame.to_csv(options.out, index=False)
    return frame


if __name__ == "__main__":
    main()

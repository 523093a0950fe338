"""Redo Tables 1 to 5 of Verzelen (2009), and print them beside the published values."""

import argparse
import math
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import gmrfdask as gd

SHAPE = (20, 20)
KRIGING_SIDE = 11
BATCH = 25  # fields that one replicate draws and analyses
Z = 1.96


class Design(NamedTuple):
    """The discs to choose among, and the cells that the best predictor may use."""

    boundary: str
    radius: float
    largest_order: int
    loss_shape: tuple[int, int]


TORUS = Design("torus", 40**0.5, 20, SHAPE)
WINDOW = Design("window", 34**0.5, 17, (KRIGING_SIDE, KRIGING_SIDE))


class Case(NamedTuple):
    """A true field, the variogram families fitted to it, and whether it needs an oracle."""

    truth: object
    design: Design
    families: tuple = ()
    oracle: bool = True


def flat_disc(weight):
    """Return the GMRF with one weight on all the neighbours within a radius of sqrt(17)."""
    squared = np.add.outer(*[np.arange(-4, 5) ** 2] * 2)
    return gd.GMRF(weight * ((squared > 0) & (squared <= 17)))


RIVALS = (gd.Exponential, gd.Circular, gd.Spherical, gd.Matern)
# A case's place here is its random stream, so it gets the same fields whichever tables are run.
CASES = {
    **{f"phi {phi}": Case(flat_disc(phi), TORUS) for phi in (0, 0.0125, 0.015, 0.0175)},
    "exponential": Case(gd.Exponential(3), WINDOW, (gd.Exponential, gd.Matern)),
    "circular": Case(gd.Circular(3), WINDOW, (gd.Circular,)),
    "spherical": Case(gd.Spherical(3), WINDOW, (gd.Spherical,)),
    "Matern 0.05": Case(gd.Matern(3, smoothness=0.05), WINDOW, RIVALS),
    "Matern 0.25": Case(gd.Matern(3, smoothness=0.25), WINDOW, (gd.Matern,)),
    "Matern 1": Case(gd.Matern(3, smoothness=1), WINDOW, (gd.Matern,)),
    "wave 0.25": Case(gd.Wave(0.25), WINDOW, (*RIVALS, gd.Wave), oracle=False),
    "wave 0.5": Case(gd.Wave(0.5), WINDOW, (*RIVALS, gd.Wave), oracle=False),
}

# By table: the case, the estimator, and the published value with its 95% half-width. Values are
# risks times 100, but for "ratio", which is the risk of "slope" over that of the best fixed order.
PUBLISHED = {
    1: [
        ("phi 0", "AIC", 1.2, 0.2),
        ("phi 0", "BIC", 0.01, 0.01),
        ("phi 0", "slope", 1.6, 0.2),
        ("phi 0", "ratio", math.inf, 0),
        ("phi 0.0125", "AIC", 3.1, 0.2),
        ("phi 0.0125", "BIC", 1.9, 0.1),
        ("phi 0.0125", "slope", 3.2, 0.2),
        ("phi 0.0125", "ratio", 1.9, 0.7),
        ("phi 0.015", "AIC", 4.3, 0.2),
        ("phi 0.015", "BIC", 3.7, 0.1),
        ("phi 0.015", "slope", 4.2, 0.1),
        ("phi 0.015", "ratio", 1.3, 0.2),
        ("phi 0.0175", "AIC", 6.4, 0.2),
        ("phi 0.0175", "BIC", 9.7, 0.3),
        ("phi 0.0175", "slope", 7.2, 0.3),
        ("phi 0.0175", "ratio", 1.5, 0.3),
    ],
    2: [
        ("exponential", "Exponential", 0.08, 0.03),
        ("exponential", "slope", 0.77, 0.04),
        ("exponential", "ratio", 1.5, 0.1),
        ("circular", "Circular", 9.1, 0.5),
        ("circular", "slope", 6.2, 0.1),
        ("circular", "ratio", 1.1, 0.1),
        ("spherical", "Spherical", 2.9, 0.1),
        ("spherical", "slope", 2.7, 0.1),
        ("spherical", "ratio", 1.5, 0.1),
    ],
    3: [
        ("Matern 0.05", "Matern", 13.0, 1.0),
        ("Matern 0.05", "slope", 4.6, 0.2),
        ("Matern 0.05", "ratio", 2.3, 0.2),
        ("Matern 0.25", "Matern", 9.9, 1.0),
        ("Matern 0.25", "slope", 1.7, 0.1),
        ("Matern 0.25", "ratio", 3.4, 0.5),
        ("exponential", "Matern", 9.0, 1.7),  # Matérn with smoothness 0.5
        ("exponential", "slope", 0.77, 0.04),
        ("exponential", "ratio", 1.5, 0.1),
        ("Matern 1", "Matern", 2.7, 0.4),
        ("Matern 1", "slope", 0.36, 0.02),
        ("Matern 1", "ratio", 2.2, 0.2),
    ],
    4: [
        ("Matern 0.05", "Exponential", 4.8, 0.2),
        ("Matern 0.05", "Circular", 44.8, 0.4),
        ("Matern 0.05", "Spherical", 27.2, 0.3),
        ("Matern 0.05", "Matern", 13.0, 1.0),
    ],
    5: [
        ("wave 0.25", "slope", 26.0, 0.2),
        ("wave 0.25", "Exponential", 34.2, 0.1),
        ("wave 0.25", "Circular", 100.3, 0.1),
        ("wave 0.25", "Spherical", 67.9, 0.1),
        ("wave 0.25", "Matern", 34.2, 0.1),
        ("wave 0.25", "Wave", 81.8, 0.4),
        ("wave 0.5", "slope", 5.3, 0.1),
        ("wave 0.5", "Exponential", 46.4, 0.3),
        ("wave 0.5", "Circular", 5.8, 0.2),
        ("wave 0.5", "Spherical", 9.8, 0.3),
        ("wave 0.5", "Matern", 3.2, 6.9),
        ("wave 0.5", "Wave", 80.0, 6.8),
    ],
}


def statistics(field, design):
    # Seven missing samples put all nodes in one fold of the eight, which spares the fits without
    # each fold. They serve held-out errors and standard errors, and the paper uses neither.
    samples = np.full((8, *SHAPE), np.nan)
    samples[0] = field
    return gd.lattice_stats(samples, design.radius, boundary=design.boundary, mean=0)


def by_likelihood(stats):
    """Return the models that AIC and BIC choose, from one maximisation for each order."""
    aic = gd.select_neighbourhood(stats, isotropic=True, criterion="aic")
    bic = aic.candidates["aic"].values + (np.log(aic.nodes) - 2) * aic.candidates.dimension.values
    if bic.argmin() == aic.order:
        return aic.model, aic.model
    return aic.model, gd.fit_gmrf(stats, bic.argmin(), isotropic=True, method="likelihood")


def rival_stencils(field, stats, case):
    """Yield the name and weights of each estimator that the slope heuristic is compared with."""
    if case.design.boundary == "torus":
        for name, model in zip(("AIC", "BIC"), by_likelihood(stats), strict=True):
            yield name, model.stencil
    else:
        variogram = gd.variogram(field, estimator="cressie-hawkins")
        for family in case.families:
            covariance = variogram.fit(family, nugget=False).covariance
            yield family.__name__, gd.kriging_weights(covariance, size=KRIGING_SIDE)


def losses_of(stencils, case):
    side = max(len(stencil) for stencil in stencils)
    stack = np.array([np.pad(stencil.values, (side - len(stencil)) // 2) for stencil in stencils])
    design = case.design
    return gd.prediction_loss(stack, case.truth, shape=design.loss_shape, boundary=design.boundary)


def batch_losses(rng, case, count, orders, compare):
    """Draw fields; return the losses of these fixed orders and, if comparing, of the estimators."""
    warnings.simplefilter("ignore", gd.GmrfWarning)  # worker processes have filters of their own
    seed, boundary = int(rng.integers(2**32)), case.design.boundary
    fields = gd.simulate(case.truth, shape=SHAPE, samples=count, seed=seed, boundary=boundary)
    stencils, chosen = defaultdict(list), []
    for field in fields.compute(scheduler="sync").values.reshape(-1, *SHAPE):
        stats, models = statistics(field, case.design), {}
        if compare:
            selection = gd.select_neighbourhood(stats, isotropic=True, criterion="slope")
            models[selection.order] = selection.model
            chosen.append(selection.order)
            stencils["slope"].append(selection.model.stencil)
            for name, stencil in rival_stencils(field, stats, case):
                stencils[name].append(stencil)
        for order in orders:
            model = models.get(order) or gd.fit_gmrf(stats, order, isotropic=True)
            stencils[f"order {order}"].append(model.stencil)
    losses = pd.DataFrame({name: losses_of(each, case) for name, each in stencils.items()})
    return losses.assign(chosen=chosen) if compare else losses


def run_losses(name, runs, seed, orders, *, compare=True):
    """Return one row of losses for each run. Runs that only screen have fields of their own."""
    batches = gd.replicate(
        batch_losses,
        math.ceil(runs / BATCH),
        seed=seed,
        stream=2 * list(CASES).index(name) + compare,
        args=(CASES[name], min(runs, BATCH), tuple(orders), compare),
        label=name,
    )
    return pd.concat(batches, ignore_index=True)[:runs]


def contenders(name, screen, seed):
    """Return the orders that are within two standard errors of the best in a few runs."""
    orders = np.arange(CASES[name].design.largest_order + 1)
    if screen == 0:
        return orders.tolist()
    losses = run_losses(name, screen, seed, orders.tolist(), compare=False)
    excess = losses.sub(losses[losses.mean().idxmin()], axis=0)
    return orders[excess.mean() <= 2 * excess.sem()].tolist()


def best_order(losses):
    return losses.filter(like="order ").mean().idxmin()


def estimate(losses, estimator):
    """Return a risk times 100, or the ratio to the best order's, and its 95% half-width."""
    if estimator != "ratio":
        return 100 * losses[estimator].mean(), 100 * Z * losses[estimator].sem()
    best = losses[best_order(losses)]
    if best.mean() < 1e-12:
        return math.inf, 0.0
    ratio = losses["slope"].mean() / best.mean()
    return ratio, Z * (losses["slope"] - ratio * best).sem() / best.mean()  # the delta method


def overlap(ours, published):
    return ours[0] == published[0] or abs(ours[0] - published[0]) <= ours[1] + published[1]


def interval(value, half_width):
    if math.isinf(value):
        return "infinite"
    digits = min(4, max(0, 1 - math.floor(math.log10(half_width or 1e-4))))
    return f"{value:.{digits}f} ± {half_width:.{digits}f}"


def markdown(number, losses):
    lines = [f"## Table {number}", "", "| Field | Estimator | Ours | Published | Overlap |"]
    lines.append("|---" * 5 + "|")
    for name, estimator, value, half_width in PUBLISHED[number]:
        ours, label = estimate(losses[name], estimator), estimator
        if estimator == "ratio":
            label = f"slope / best ({best_order(losses[name])})"
        elif estimator not in ("AIC", "BIC", "slope"):
            label = f"kriging, {estimator}"
        theirs = "infinite" if math.isinf(value) else f"{value} ± {half_width}"
        verdict = "yes" if overlap(ours, (value, half_width)) else "no"
        lines.append(f"| {name} | {label} | {interval(*ours)} | {theirs} | {verdict} |")
    return "\n".join(lines) + "\n"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, nargs="+", choices=PUBLISHED, default=[*PUBLISHED])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument(
        "--screen",
        type=int,
        default=50,
        help="runs that rule orders out of being the best; with 0, every run fits every order",
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, help="processes; threads gain little on such fits")
    parser.add_argument("--scheduler", help="the address or file of a running Dask scheduler")
    parser.add_argument("--out", type=Path, help="a folder for the tables and each run's losses")
    options = parser.parse_args(argv)
    if options.runs < 2 or options.screen < 0 or options.screen == 1:
        parser.error("an interval needs two runs: use --runs 2 or more, and --screen 0, 2 or more")
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)

    losses = {}
    with (
        gd.connect(workers=options.workers, scheduler=options.scheduler),
        warnings.catch_warnings(action="ignore", category=gd.GmrfWarning),
    ):
        for number in options.tables:
            for name, *_ in PUBLISHED[number]:
                if name in losses:
                    continue
                oracle = CASES[name].oracle
                orders = contenders(name, options.screen, options.seed) if oracle else []
                losses[name] = run_losses(name, options.runs, options.seed, orders)
                if options.out:
                    path = options.out / f"{name.replace(' ', '_')}.csv"
                    losses[name].to_csv(path, index_label="run")
            table = markdown(number, losses)
            print(table, flush=True)
            if options.out:
                (options.out / f"table_{number}.md").write_text(table, encoding="utf-8")


if __name__ == "__main__":
    main()

"""Choosing an order, and fitting one, from a lattice's moments."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.criteria._slope import PenaltyPath, penalty_path
from gmrfdask.selection._cls import CentredMoments, Family, Fits, NoFitError, Regression
from gmrfdask.selection._likelihood import MOST_CELLS, maximise_likelihood

CRITERIA = ("auto", "slope", "cv", "aic", "bic")

_LEAST_SHARE = 0.2  # of the observed cells, that a radius should leave as nodes
_NODES_PER_PARAMETER = 10  # that a default radius should leave
# The constants of "auto" were tuned on the six covariances of docs/studies/criteria.md.
_PENALTY_CAP = 8  # times the contrast
_LARGE_NODES = 50_000  # the penalty's floor starts here; an earlier one cost risk on rough fields
_GUARD = 1.005  # how far "auto" may be from the best held-out error ...
_GUARD_NODES = 2000  # ... given enough nodes for that error to be so precise
_ADEQUATE = 1.01  # defines Selection.adequate_order


class Estimate(NamedTuple):
    """One order, fitted on its own complete nodes."""

    weights: np.ndarray
    standard_errors: np.ndarray
    conditional_variance: float
    nodes: int


@dataclass(frozen=True)
class Choice:
    """A comparison of orders on the complete nodes of the largest, and its outcome."""

    order: int
    adequate_order: int
    nodes: int
    dimensions: np.ndarray
    fits: Fits
    path: PenaltyPath
    jump: float
    penalty: float
    information: np.ndarray | None  # AIC or BIC


def choose(
    moments: CentredMoments,
    largest: int,
    radius_given: bool,
    family: Family,
    criterion: str,
    warnings: WarningLog,
) -> Choice:
    """Compare the orders up to ``largest``, or those with enough nodes if no radius was given."""
    largest = _usable_order(moments, largest, radius_given, family, warnings)
    regression = moments.regression(largest, family)
    dimensions = moments.discs.dimensions(family.isotropic)[: largest + 1]
    fits = regression.fit(dimensions)
    path = penalty_path(fits.contrasts, dimensions, regression.nodes)
    jump = path.jump(dimensions)

    errors = fits.held_out_errors
    if len(regression.folds) == 1:
        cause = "All complete nodes lie in one fold (one run of samples, or one band of rows)"
        if criterion == "cv":
            raise NoFitError(f"{cause}, so nothing can be held out. Use the criterion 'auto'.")
        warnings.add(f"{cause}, so there are no held-out errors. Cut the data to where they vary.")
        errors = fits.contrasts

    penalty, information = np.nan, None
    if criterion == "cv":
        order = int(np.argmin(errors))
    elif criterion in ("aic", "bic"):
        _require_whole_torus(moments, regression)
        deviances = np.array([fit.deviance for fit in maximise_likelihood(regression, dimensions)])
        information = deviances + dimensions * (
            2 if criterion == "aic" else np.log(regression.nodes)
        )
        order = int(np.argmin(information))
    elif criterion == "slope":
        penalty = 2 * jump
        order = path.model_at(penalty)
    else:
        order, penalty = _auto(fits, dimensions, regression.nodes, jump)

    adequate = int(np.argmax(errors <= _ADEQUATE * errors.min()))
    radius = moments.discs.radius(largest)
    if moments.discs.radius(min(order, adequate)) > radius - 0.5:
        warnings.add(
            f"The radius {radius:.3g} may be too small for these data: the error still falls by "
            "more than 1% at the outermost neighbours. Try a larger radius."
        )
    return Choice(
        order, adequate, regression.nodes, dimensions, fits, path, jump, penalty, information
    )


def _auto(fits: Fits, dimensions: np.ndarray, nodes: int, jump: float) -> tuple[int, float]:
    """Return the order that "auto" chooses, and its penalty constant."""
    # Where even the largest discs still remove bias, the jump measures that and not noise.
    penalty = min(2 * jump, _PENALTY_CAP * fits.contrasts.min())
    errors, allowed = fits.held_out_errors, np.ones(len(dimensions), bool)
    if nodes >= _GUARD_NODES and not np.isnan(errors).any():
        # Heavy tails and like frames make a parameter cost more than Gaussian theory says. The
        # growth of the gap between held-out and fitted error measures that cost.
        large = slice(len(dimensions) // 4, None)
        cost = nodes * np.polyfit(dimensions[large], (errors - fits.contrasts)[large], 1)[0]
        # A floor that grows like BIC's penalty finds the true disc in a large Markov field.
        floor = 3 * np.log(nodes / _LARGE_NODES) * fits.contrasts.min()
        penalty, allowed = max(penalty, cost, floor), errors <= _GUARD * errors.min()
    scores = np.where(allowed, fits.contrasts + penalty * dimensions / nodes, np.inf)
    return int(np.argmin(scores)), penalty


def _usable_order(
    moments: CentredMoments, largest: int, radius_given: bool, family: Family, warnings: WarningLog
) -> int:
    nodes, discs = moments.nodes[: largest + 1], moments.discs
    dimensions = discs.dimensions(family.isotropic)[: largest + 1]
    _require_nodes(moments, 1, family)
    usable = nodes > dimensions + 1
    if not radius_given:
        usable &= (nodes >= _LEAST_SHARE * nodes[0]) & (nodes >= _NODES_PER_PARAMETER * dimensions)
    order = max(1, int(np.count_nonzero(usable)) - 1)
    if order < largest:
        warnings.add(
            f"The radius was reduced from {discs.radius(largest):.3g} to "
            f"{discs.radius(order):.3g}: {_few_nodes(moments, largest)} have the larger disc "
            f"complete, and {100 * nodes[order] / nodes[0]:.3g}% the smaller."
        )
    if nodes[order] < _LEAST_SHARE * nodes[0]:
        warnings.add(
            f"The comparison rests on {_few_nodes(moments, order)}, those whose disc of radius "
            f"{discs.radius(order):.3g} is complete. A smaller radius would use more."
        )
    return order


def _few_nodes(moments: CentredMoments, order: int) -> str:
    nodes = moments.nodes[order]
    return f"only {nodes:,} nodes ({100 * nodes / moments.nodes[0]:.2g}% of the observed cells)"


def _require_nodes(moments: CentredMoments, order: int, family: Family) -> None:
    if moments.nodes[0] == 0:
        raise NoFitError("All cells are missing. Check the variable and --nodata.", "missing")
    dimension = moments.discs.dimensions(family.isotropic)[order]
    if moments.nodes[order] <= dimension + 1:
        raise NoFitError(
            f"Order {order} has {dimension} parameters, but {_few_nodes(moments, order)} have all "
            "its neighbours observed. Use a smaller order, or data with fewer gaps."
        )


def _require_whole_torus(moments: CentredMoments, regression: Regression) -> None:
    torus = regression.family.torus
    assert torus is not None
    if regression.nodes % (torus[0] * torus[1]) or regression.nodes < moments.nodes[0]:
        raise NoFitError("The likelihood needs frames without gaps. Use least squares.", "missing")


def check_likelihood(family: Family) -> None:
    """Refuse, before any data are read, what maximum likelihood cannot do."""
    if family.torus is None or family.rho is not None:
        raise InputError(
            "The likelihood (and so 'aic' and 'bic') needs boundary='torus' and no rho. "
            "Otherwise use least squares, with the criterion 'auto'."
        )
    if family.torus[0] * family.torus[1] > MOST_CELLS:
        raise InputError(
            f"The likelihood handles frames of up to {MOST_CELLS:,} cells. Use least squares."
        )


def estimate(
    moments: CentredMoments, order: int, family: Family, by_likelihood: bool, warnings: WarningLog
) -> Estimate:
    """Fit one order on all of its own complete nodes."""
    _require_nodes(moments, order, family)
    regression = moments.regression(order, family)
    sizes = [len(regression.total) - 1]
    if by_likelihood:
        _require_whole_torus(moments, regression)
        parameters, variance, errors, _ = maximise_likelihood(regression, sizes)[0]
    else:
        fits = regression.fit(sizes)
        parameters, variance = fits.parameters[0], fits.contrasts[0]
        errors = regression.jackknife(parameters, fits.left_out[0])
    if np.isnan(errors).any():
        warnings.add("All complete nodes lie in one fold, so there are no standard errors.")
    if variance < 1e-11 * regression.total[0, 0] / regression.nodes:
        warnings.add(
            "The neighbours predict each cell almost exactly, as in a field that was interpolated "
            "or is a pure trend, so the weights are poorly determined. Thin or detrend the data."
        )
    stencil = regression.terms.stencil
    return Estimate(stencil(parameters), stencil(errors), float(variance), regression.nodes)

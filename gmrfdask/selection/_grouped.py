"""One selection for each sample, group of samples or tile, from a single pass."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.fields._discs import Discs
from gmrfdask.fields._gmrf import GMRF, as_stencil
from gmrfdask.lattice._groups import Grouping, grouping
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas
from gmrfdask.selection._choice import choose, estimate
from gmrfdask.selection._cls import CentredMoments, Family, NoFitError
from gmrfdask.selection._moments import matrix_starts
from gmrfdask.selection._pass import FOLDS, sum_lattice
from gmrfdask.selection._stats import discs_for, labelled_means, parse_mean

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STATUSES = ("fitted", "missing", "constant", "too few nodes")
_COUNTS = ("status", "order", "adequate_order", "largest_order", "nodes")
_FIGURES = (*_COUNTS, "mean", "conditional_variance", "explained")
_MOST_BYTES = 2**30


@dataclass(frozen=True, eq=False, repr=False)
class GroupedSelection(Result):
    """One selection for each group. Made by ``select_neighbourhood(x, by=...)``.

    Attributes
    ----------
    groups : xarray.Dataset
        Along the groups, or (y, x) at the tiles' centres: ``status`` ("fitted", or "missing",
        "constant" or "too few nodes", where orders are -1 and figures NaN), ``order``,
        ``adequate_order``, ``largest_order`` (that was compared), ``nodes``, ``mean``,
        ``conditional_variance``, ``explained`` (the share of the variance), and ``stencil`` and
        ``standard_errors`` with the further axes (dy, dx).
    means : xarray.DataArray or None
        The samples' or the pixels' means, if those were removed.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> truth = gd.GMRF([[0, 0.1, 0], [0.3, 0, 0.3], [0, 0.1, 0]])
    >>> x = gd.simulate(truth, shape=(64, 64), samples=4, seed=0)
    >>> groups = gd.select_neighbourhood(x, radius=2, by=["dry", "dry", "wet", "wet"])
    >>> groups.order.values
    array([1, 1])
    """

    groups: xr.Dataset
    means: xr.DataArray | None

    @property
    def order(self) -> xr.DataArray:
        """Each group's chosen order; -1 where there is no fit."""
        return self.groups["order"]

    def model_at(self, **labels: Hashable) -> GMRF:
        """Return one group's model.

        Parameters
        ----------
        **labels
            The group's coordinates, such as ``month=7``. For tiles, the nearest is taken.

        Returns
        -------
        GMRF
        """
        try:
            group = self.groups.sel(labels, method="nearest" if self.order.ndim == 2 else None)
            status = group["status"].item()
        except (KeyError, ValueError) as error:
            dims = ", ".join(map(str, self.order.dims))
            raise InputError(
                f"{labels} does not name one group; give a label of {dims}."
            ) from error
        if status != "fitted":
            raise InputError(f"The group {labels} has no model: its status is {status!r}.")
        stencil = group["stencil"].squeeze([dim for dim in self.order.dims if dim in group.dims])
        reach = int(stencil["dy"][stencil.any("dx")].to_numpy().max(initial=0))
        near = {"dy": slice(-reach, reach), "dx": slice(-reach, reach)}
        return GMRF(
            stencil.sel(near),
            group["conditional_variance"].item(),
            group["mean"].item() if self.means is None else self.means,
            self.options["transform"],
            standard_errors=as_stencil(
                group["standard_errors"].sel(near).to_numpy().reshape(2 * reach + 1, -1)
            ),
            torus=self.options["torus"],
            nodes=group["nodes"].item(),
        )

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the order, the variance explained and the conditional variance, as maps or series.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.selection._plots import plot_groups

        return plot_groups(ax, self.groups)

    def summary(self) -> Summary:
        columns = [
            "status",
            "order",
            "adequate_order",
            "nodes",
            "conditional_variance",
            "explained",
        ]
        table = self.groups[columns].to_dataframe(list(self.order.dims))[columns]
        orders = table["order"][table["order"] >= 0]
        return Summary(
            f"Of {len(table):,} groups by {self.options['by']}, {len(orders):,} have a fit; their "
            f"orders run from {orders.min()} to {orders.max()}, with median {orders.median():g}.",
            {str(status): f"{count:,}" for status, count in table["status"].value_counts().items()},
            {"Fitted groups": table[table["order"] >= 0].drop(columns="status")},
        )


def select_by(
    lattice: Lattice, by: Any, radius: float | None, family: Family, criterion: str, mean: Any
) -> GroupedSelection:
    warnings, groups = WarningLog(), grouping(lattice, by)
    discs = discs_for(lattice, radius, warnings)
    if criterion in ("aic", "bic") and len(groups.coords) > 1:
        raise InputError(
            "A tile is not a torus, so it has no likelihood. Use the criterion 'auto'."
        )
    _require_room(groups, discs)
    centring, constant = parse_mean(mean, lattice)
    kind = centring if isinstance(centring, str) else "pixel"
    options = {
        "radius": radius,
        "isotropic": family.isotropic,
        "torus": family.torus,
        "criterion": criterion,
        "mean": kind if constant is None else constant,
        "transform": lattice.transform and lattice.transform.name,
        "rho": family.rho,
        "by": groups.name,
    }
    centre = constant if kind == "global" else 0.0
    sums, means = sum_lattice(
        lattice,
        discs,
        groups,
        wrap=family.torus is not None,
        centring=centring,
        finish=partial(_select_one, discs, radius is not None, family, criterion, centre),
        options=options,
        warnings=warnings,
    )
    table = _labelled(
        np.array([sums[group]["result"] for group in range(groups.count)]), groups, discs
    )
    if lattice.orientation:
        table["stencil"].attrs["orientation"] = lattice.orientation
    _name_outcomes(table, discs, warnings)
    removed = None if means is None else labelled_means(means, lattice)
    return GroupedSelection(table, removed, options=options, warnings=warnings.messages)


def _require_room(groups: Grouping, discs: Discs) -> None:
    """Refuse groups whose results, or whose moments while they are unfinished, would not fit."""
    members = groups.numbers[:, 0, 0]
    begun = np.unique(members, return_index=True)[1]
    ended = np.sort(len(members) - 1 - np.unique(members[::-1], return_index=True)[1])
    at_once = (np.arange(1, len(begun) + 1) - np.searchsorted(ended, np.sort(begun))).max()
    vectors = at_once * groups.numbers[0].size * FOLDS * matrix_starts(discs)[-1]
    needed = 8 * (vectors + 4 * groups.count * (2 * discs.reach + 1) ** 2)
    if needed > _MOST_BYTES:
        raise InputError(
            f"{groups.count:,} groups by {groups.name} would need {needed / 2**30:.1f} GiB at this "
            "radius, and the limit is 1 GiB. Use fewer, larger groups, or a smaller radius."
        )


def _select_one(
    discs: Discs,
    radius_given: bool,
    family: Family,
    criterion: str,
    mean: float | None,
    vectors: np.ndarray,
) -> np.ndarray:
    """Return one group's figures, then its stencil and their standard errors, as one vector."""
    moments, warnings = CentredMoments(vectors, discs, mean), WarningLog(quiet=True)
    stencils = np.full((2, 2 * discs.reach + 1, 2 * discs.reach + 1), np.nan)
    try:
        choice = choose(moments, discs.largest, radius_given, family, criterion, warnings)
        fit = estimate(moments, choice.order, family, criterion in ("aic", "bic"), warnings)
    except NoFitError as error:
        mean = moments.mean if moments.nodes[0] else np.nan
        figures = [_STATUSES.index(error.status), -1, -1, -1, 0, mean, np.nan, np.nan]
        return np.append(figures, stencils)
    margin = discs.reach - len(fit.weights) // 2
    stencils[:] = [np.pad(each, margin) for each in (fit.weights, fit.standard_errors)]
    explained = 1 - choice.fits.contrasts[choice.order] / choice.fits.contrasts[0]
    orders = choice.order, choice.adequate_order, len(choice.dimensions) - 1
    return np.append(
        [0, *orders, fit.nodes, moments.mean, fit.conditional_variance, explained], stencils
    )


def _labelled(rows: np.ndarray, groups: Grouping, discs: Discs) -> xr.Dataset:
    columns = dict(zip(_FIGURES, rows.T, strict=False))
    for name in _COUNTS:
        columns[name] = columns[name].astype(np.int64)
    columns["status"] = np.array(_STATUSES)[columns["status"]]
    table = xr.Dataset({name: groups.label(values) for name, values in columns.items()})
    offsets = np.arange(-discs.reach, discs.reach + 1)
    stencils = rows[:, len(_FIGURES) :].reshape(len(rows), 2, len(offsets), len(offsets))
    for i, name in enumerate(("stencil", "standard_errors")):
        table[name] = groups.label(stencils[:, i], "dy", "dx")
    return table.assign_coords(dy=offsets, dx=offsets)


def _name_outcomes(table: xr.Dataset, discs: Discs, warnings: WarningLog) -> None:
    statuses, counts = np.unique(table["status"], return_counts=True)
    failed = ", ".join(f"{n:,} {s}" for s, n in zip(statuses, counts, strict=True) if s != "fitted")
    if "fitted" not in statuses:
        raise InputError(f"No group could be fitted ({failed}). Use larger groups.")
    if failed:
        warnings.add(f"Of {counts.sum():,} groups, some have no fit ({failed}); their order is -1.")
    largest = table["largest_order"].to_numpy()
    if reduced := np.count_nonzero((largest >= 0) & (largest < discs.largest)):
        warnings.add(
            f"The radius was reduced in {reduced:,} groups that have too few complete nodes; "
            "see largest_order."
        )

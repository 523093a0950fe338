"""The best subtree of every size, on any forest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gmrfdask._checks import whole_number
from gmrfdask._errors import InputError
from gmrfdask.changepoints._knapsack import (
    NO_NODE,
    Trees,
    backtrack,
    best_masses,
    binary_form,
    choice_offsets,
)
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CHOICES = 2**28  # 1 GiB
_MOST_STEPS = 10**11  # nodes times sizes


class _Solution:
    """The choices of the dynamic programme, from which any one subtree is read back."""

    def __init__(self, parents: np.ndarray, masses: np.ndarray, largest: int) -> None:
        children = np.argsort(parents, kind="stable")
        first_child = np.searchsorted(parents[children], np.arange(parents.size + 1))
        if first_child[0] == 0:
            raise InputError("No node is a root. Give each root the parent -1.")
        left, right, self._origin = binary_form(children, first_child)
        counted = self._origin != NO_NODE
        if np.count_nonzero(counted) < parents.size:
            lost = np.setdiff1d(np.arange(parents.size), self._origin)[0]
            raise InputError(
                f"The ancestors of node {lost} form a cycle, so this is no forest. "
                "Give each root the parent -1."
            )
        tree, limit = (
            Trees(np.array([left.size]), left[None], right[None], counted),
            np.array([largest]),
        )
        offsets, total = choice_offsets(tree, limit)
        if total > _MOST_CHOICES or parents.size * largest > _MOST_STEPS:
            raise InputError(
                f"Subtrees of up to {largest:,} of these {parents.size:,} nodes would take more "
                f"than 1 GiB or {_MOST_STEPS:.0e} steps. Set a smaller max_size."
            )
        choices = np.empty(total, np.int32)
        mass = np.where(counted, masses[self._origin], 0.0)
        (self.best,) = best_masses(tree, mass[None], limit, offsets, choices)
        self._trail = (tree, offsets, choices)

    def nodes(self, size: int) -> np.ndarray:
        (selected,) = backtrack(*self._trail, np.array([size]))
        return np.sort(self._origin[selected]).astype(np.int64)


@dataclass(frozen=True, eq=False, repr=False)
class Subtrees(Result):
    """The best subtree of each size. They need not be nested.

    Attributes
    ----------
    mass : ndarray
        ``mass[k]`` is the total mass of the best subtree of k nodes; ``mass[0]`` is 0.
    parents, node_masses : ndarray
        The forest, and the mass of each of its nodes.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> best = gd.best_subtrees(parents=[-1, 0, 0, 2], values=[1, 3, 0, 9])
    >>> best.nodes(2), best.nodes(3)
    (array([0, 1]), array([0, 2, 3]))
    """

    mass: np.ndarray
    parents: np.ndarray
    node_masses: np.ndarray

    @cached_property
    def _solution(self) -> _Solution:
        return _Solution(self.parents, self.node_masses, self.mass.size - 1)

    def nodes(self, size: int) -> np.ndarray:
        """Return the nodes of the best subtree of one size.

        Parameters
        ----------
        size : int
            Number of nodes.

        Returns
        -------
        ndarray
            Their indices, rising.
        """
        return self._solution.nodes(whole_number("size", size, 0, self.mass.size - 1))

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the best mass against the size.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, (axes,) = panels(ax, 1)
        axes.plot(self.mass)
        axes.set(xlabel="nodes", ylabel="mass", title="Best subtree of each size")
        return figure

    def summary(self) -> Summary:
        return Summary(
            f"The best subtrees of up to {self.mass.size - 1:,} of {self.parents.size:,} nodes.",
            {"roots": np.count_nonzero(self.parents == NO_NODE)},
            {"Best mass": pd.DataFrame({"mass": self.mass}).rename_axis("size")},
        )


def best_subtrees(
    parents: ArrayLike,
    values: ArrayLike,
    *,
    mass: Callable[[np.ndarray], ArrayLike] | None = np.square,
    max_size: int | None = None,
) -> Subtrees:
    """Find, for every k, the k nodes of greatest total mass that include their own parents.

    The answer is exact on any forest, however deep or wide, and takes at most of the order of
    ``len(parents) * max_size`` steps (Jansen 2023, section 3.2).

    Parameters
    ----------
    parents : array of int
        The index of each node's parent, or -1 for a root. Nodes may come in any order.
    values : array
        One value a node.
    mass : callable or None
        Turns the array of values into one mass a node, which may be negative. By default it
        squares them; None takes them as they are.
    max_size : int, optional
        Largest k. By default, all nodes.

    Returns
    -------
    Subtrees
        ``mass[k]`` is the best total and ``nodes(k)`` the nodes that reach it.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> best = gd.best_subtrees(parents=[-1, 0, 0, 2], values=[1, 3, 0, 9])
    >>> best.mass
    array([ 0.,  1., 10., 82., 91.])
    """
    parents = np.asarray(parents)
    if parents.ndim != 1 or parents.size == 0 or parents.dtype.kind not in "iu":
        raise InputError("parents must list a whole number for each node, with -1 for a root.")
    if (outside := (parents < NO_NODE) | (parents >= parents.size)).any():
        raise InputError(
            f"Node {outside.argmax()} has the parent {parents[outside][0]}; use an index from 0 "
            f"to {parents.size - 1}, or -1 for a root."
        )
    masses = _node_masses(np.asarray(values), mass, parents.size)
    largest = parents.size if max_size is None else whole_number("max_size", max_size, 1)
    parents = parents.astype(np.int64)
    solution = _Solution(parents, masses, min(largest, parents.size))
    result = Subtrees(solution.best, parents, masses, options={"max_size": max_size})
    vars(result)["_solution"] = solution  # only a loaded result has to solve again
    return result


def _node_masses(values: np.ndarray, mass: Callable[..., Any] | None, nodes: int) -> np.ndarray:
    if mass is not None and not callable(mass):
        raise InputError(f"mass is {mass!r}; use a function such as numpy.abs, or None.")
    if values.dtype.kind not in "biuf":
        raise InputError(f"The values are of type {values.dtype}; they must be real numbers.")
    values = values.astype(np.float64)  # the square of a small integer type would wrap round
    masses = values if mass is None else np.array(mass(values), np.float64)
    if masses.shape != (nodes,):
        raise InputError(
            f"The masses have shape {masses.shape}; give one for each of {nodes} nodes."
        )
    if not np.isfinite(masses).all():
        node = np.isfinite(masses).argmin()
        raise InputError(f"Node {node} has the mass {masses[node]}; every mass must be finite.")
    return masses

"""The nested disc neighbourhoods, and the parameters of a stencil on them."""

import math
from functools import cache

import numpy as np

from gmrfdask._checks import number, whole_number
from gmrfdask.fields._validity import Terms

MAX_RADIUS = 12


class Discs:
    """All discs up to a squared radius. Order 0 is empty; each order adds the next ring.

    ``offsets`` holds one of each opposite pair, nearest first, so that order m has the first
    ``pairs[m]`` of them.
    """

    def __init__(self, squared_radius: int) -> None:
        self.reach = math.isqrt(squared_radius)
        half = [
            (dy * dy + dx * dx, max(dy, abs(dx)), dy, dx)
            for dy in range(self.reach + 1)
            for dx in range(-self.reach, self.reach + 1)
            if (dy, dx) > (0, 0) and dy * dy + dx * dx <= squared_radius
        ]
        table = np.array(sorted(half), np.int64).reshape(-1, 4)
        self.offsets = table[:, 2:].copy()
        self.squared_radii = np.unique(np.append(0, table[:, 0]))
        self.pairs = np.searchsorted(table[:, 0], self.squared_radii, side="right")
        self.largest = len(self.squared_radii) - 1
        # Offsets that the square's symmetries exchange share an isotropic parameter.
        shapes = table[:, 0] * (self.reach + 1) + table[:, 1]
        _, self._orbits = np.unique(shapes, return_inverse=True)

    def __reduce__(self) -> tuple[object, ...]:
        # A worker then has one object for each radius, under which tables are cached.
        return discs_within, (self.radius(self.largest),)

    def radius(self, order: int) -> float:
        return math.sqrt(self.squared_radii[order])

    def terms(self, order: int, isotropic: bool) -> Terms:
        pairs = self.pairs[order]
        return Terms(self.offsets[:pairs], self._orbits[:pairs] if isotropic else np.arange(pairs))

    def dimensions(self, isotropic: bool) -> np.ndarray:
        """Return each order's number of parameters."""
        return np.append(0, self._orbits + 1)[self.pairs] if isotropic else self.pairs


_discs = cache(Discs)


def discs_within(radius: float) -> Discs:
    """Return the discs up to a radius in cells."""
    # The allowance keeps sqrt(5) from rounding to just below itself.
    return _discs(math.floor(number("radius", radius, least=0, most=MAX_RADIUS) ** 2 + 1e-9))


def radius_of(order: int) -> float:
    every = discs_within(MAX_RADIUS)
    return every.radius(whole_number("order", order, 0, every.largest))

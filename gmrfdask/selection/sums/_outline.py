"""The Gram matrix of a large set of centres, from a few of its entries and sums along its outline.

For offsets a and b in the disc, write A[a, b] for the sum over centres s of

    x(s + a) x(s + b) + x(s - a) x(s - b).

With z(k) = x(s + k) + x(s - k), the sum of z(k) z(l) is A[k, l] + A[k, -l]. Moving a and b
together by one cell, e, is the same as moving the set, so A changes only by a sum along the
outline: over cells t with just one of t and t + e in the set, and with the sign of that one, of

    (p(a) m(b) + m(a) p(b)) / 2,  where p(a) and m(a) are x(t + e + a) plus and minus x(t - a).

So each pair (a, b) is walked to its root, where it lies as evenly about the centre as it can. That
leaves about one unknown for each lag b - a, and as many entries of the Gram matrix, the anchors,
settle those: an eighth of the entries at radius 6. Nothing is approximated. The constant 1 takes
part as a cell that is its own opposite, and that no move changes.
"""

import numpy as np

from gmrfdask.selection.sums._anchors import Anchors
from gmrfdask.selection.sums._products import TILE_COLUMNS, TILE_SIZE, Recipe, cover

MOVES = np.array([(0, 1), (1, 0)])


class Outline:
    """For the disc with these ``offsets``, one of each opposite pair.

    Cells are numbered: the constant, the centre, the offsets, and their opposites. So the first of
    them are the terms of the Gram matrix.
    """

    def __init__(self, offsets: np.ndarray) -> None:
        self._size = size = len(offsets) + 2
        self._cells = np.vstack([np.zeros((2, 2), int), offsets, -offsets])
        count = len(self._cells)
        self._opposite = opposite = np.r_[0, 1, size:count, 2:size]

        # Each jump is twice as many steps as the one before, so a few reach the roots.
        self._jumps = [self._plan_steps()]
        while not np.array_equal(further := self._jumps[-1][self._jumps[-1]], self._jumps[-1]):
            self._jumps.append(further)
        a, b = np.divmod(self._jumps.pop(), count)
        # The tips of two axes cannot move at all, but only the sum with their mirror image counts.
        squares = (self._cells**2).sum(axis=1)
        tips = (squares[a] == squares.max()) & ((self._cells[a] * self._cells[b]).sum(axis=1) == 0)
        a, b = (np.where(tips, np.minimum(each, opposite[each]), each) for each in (a, b))
        twins = [(a, b), (b, a), (opposite[a], opposite[b]), (opposite[b], opposite[a])]
        roots = np.min([one * count + other for one, other in twins], axis=0)
        self._roots = np.unique(roots, return_inverse=True)[1].reshape(count, count)
        self.anchors = Anchors(self._cells[:size], *self._both(self._roots))

    def _moved(self, move: np.ndarray) -> np.ndarray:
        """Return the number of the cell that each one moves to; -1 outside the disc."""
        numbers = {tuple(cell): i for i, cell in enumerate(self._cells.tolist())}
        moved = (self._cells[1:] + move).tolist()
        return np.array([0, *(numbers.get(tuple(cell), -1) for cell in moved)])

    def _unevenness(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Measure how far pairs lie from the centre. The last term only settles a tie."""
        y, x = (self._cells[a] + self._cells[b]).T
        return 4 * (y * y + x * x) - np.sign(y * x) * (np.abs(y * x) == 1)

    def _plan_steps(self) -> np.ndarray:
        """Return the pair that each one steps to, and keep which sums make up the difference."""
        count = len(self._cells)
        parents = np.arange(count * count)
        a, b = np.divmod(parents, count)
        self._places, self._factors = np.zeros((2, len(a)), int), np.zeros((2, len(a)))
        self.recipes: list[Recipe] = []  # along the outline, for each move
        start, waiting = 0, np.ones(len(a), bool)
        for move in MOVES:
            steps = []  # who steps, which way, and the rearmost of the two pairs
            for way in 1, -1:
                moved = self._moved(way * move)
                to_a, to_b = moved[a], moved[b]
                better = self._unevenness(to_a, to_b) < self._unevenness(a, b)
                pairs = np.flatnonzero(waiting & better & (to_a >= 0) & (to_b >= 0))
                parents[pairs], waiting[pairs] = (to_a * count + to_b)[pairs], False
                rearmost = (a, b) if way > 0 else (to_a, to_b)
                steps.append([pairs, np.full(len(pairs), way), *(end[pairs] for end in rearmost)])
            found = np.hstack(steps)
            pairs, ways, rear = found[0], found[1], found[2:]
            terms, plus, minus, plus_factor, minus_factor = self._terms(move)
            tiles, places = cover(plus[rear], minus[rear[::-1]], len(terms))
            self._places[:, pairs] = start + places
            self._factors[:, pairs] = -ways / 2 * plus_factor[rear] * minus_factor[rear[::-1]]
            self.recipes.append(Recipe(terms, tiles))
            start += len(tiles) * TILE_SIZE
        return parents

    def _terms(self, move: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the terms along an outline; and which, times what, are each cell's p and m."""
        moved = self._moved(move)
        mirror = self._opposite[moved]  # the cell -a - e, whose p is the same and whose m opposite
        own = np.flatnonzero((moved >= 0) & (np.arange(len(moved)) < mirror))
        # Steps down the columns are mostly between opposite columns, so few tiles hold them all.
        own = own[np.argsort(np.abs(self._cells[own, 1]), kind="stable")]
        ends = np.hstack([self._cells[own] + move, -self._cells[own]])
        first_minus = -(-(1 + len(own)) // TILE_COLUMNS) * TILE_COLUMNS
        terms = np.zeros((first_minus + len(own), 5), int)
        terms[1 : 1 + len(own)] = np.column_stack([ends, np.ones(len(own))])
        terms[first_minus:] = np.column_stack([ends, -np.ones(len(own))])
        plus, minus = np.zeros(len(moved), int), np.full(len(moved), first_minus)
        plus[own] = plus[mirror[own]] = 1 + np.arange(len(own))
        minus[own] = minus[mirror[own]] = first_minus + np.arange(len(own))
        plus_factor, minus_factor = np.ones(len(moved)), np.zeros(len(moved))
        plus_factor[0], minus_factor[own], minus_factor[mirror[own]] = 2, 1, -1
        return terms, plus, minus, plus_factor, minus_factor

    def _both(self, by_pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at (k, l) and at (k, -l), for the terms k and l."""
        rows = by_pair[: self._size]
        return rows[:, : self._size], rows[:, self._opposite[: self._size]]

    def gram(self, anchors: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of (1, x(s), z(k) for each offset k).

        ``along`` has the sums of ``recipes`` where the set ends, less those where it begins.
        """
        beyond_root = (along[self._places] * self._factors).sum(axis=0)
        for jump in self._jumps:
            beyond_root += beyond_root[jump]
        known = np.add(*self._both(beyond_root.reshape(self._roots.shape)))
        roots = self.anchors.roots(anchors - known[self.anchors.entries])
        gram = known + np.add(*self._both(roots[self._roots]))
        gram[:2] /= 2  # z is 2 for the constant, and 2 x(s) for the centre
        gram[:, :2] /= 2
        return (gram + gram.T) / 2

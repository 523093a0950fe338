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

from gmrfdask.selection.sums._products import (
    TILE_COLUMNS,
    TILE_SIZE,
    Recipe,
    cover,
)

MOVES = np.array([(0, 1), (1, 0)])


class Outline:
    """For the disc with these ``offsets``, one of each opposite pair.

    Cells are numbered: the constant, the centre, the offsets, and their opposites. So the first of
    them are the terms of the Gram matrix, and ``anchor_tiles`` are the tiles to sum of those.
    """

    def __init__(self, offsets: np.ndarray) -> None:
        self._size = size = len(offsets) + 2
        self._cells = np.vstack([np.zeros((2, 2), int), offsets, -offsets])
        count = len(self._cells)
        self._opposite = opposite = np.r_[0, 1, size:count, 2:size]
        self._scale = np.outer(*[np.r_[2, 2, np.ones(size - 2)]] * 2)  # z is 2 and 2 x(s) for those

        parents = self._plan_steps()
        self._jumps = [parents]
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
        self._plan_anchors()

    def _moved(self, move: np.ndarray) -> np.ndarray:
        """Return the number of the cell that each one moves to; -1 outside the disc."""
        numbers = {tuple(cell): i for i, cell in enumerate(self._cells.tolist())}
        return np.array(
            [0, *(numbers.get(tuple(c), -1) for c in (self._cells[1:] + move).tolist())]
        )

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
            walkers, rear_a, rear_b, signs = [], [], [], []
            for way in 1, -1:
                moved = self._moved(way * move)
                to_a, to_b = moved[a], moved[b]
                better = self._unevenness(to_a, to_b) < self._unevenness(a, b)
                pairs = np.flatnonzero(waiting & better & (to_a >= 0) & (to_b >= 0))
                parents[pairs], waiting[pairs] = (to_a * count + to_b)[pairs], False
                walkers.append(pairs)
                rear_a.append((a if way > 0 else to_a)[pairs])
                rear_b.append((b if way > 0 else to_b)[pairs])
                signs.append(np.full(len(pairs), -way / 2))
            pairs, rear = np.hstack(walkers), np.array([np.hstack(rear_a), np.hstack(rear_b)])
            terms, plus, minus, plus_factor, minus_factor = self._terms(move)
            tiles, places = cover(plus[rear], minus[rear[::-1]], len(terms))
            self._places[:, pairs] = start + places
            self._factors[:, pairs] = (
                np.hstack(signs) * plus_factor[rear] * minus_factor[rear[::-1]]
            )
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

    def _plan_anchors(self) -> None:
        """Choose tiles greedily, until each root is the longer of some entry's two lags."""
        size, cells = self._size, self._cells[: self._size]
        same, mirrored = self._both(self._roots)
        alignment = cells @ cells.T
        longer = np.where(alignment > 0, mirrored, same)
        count = self._roots.max() + 1
        longer[(alignment == 0) & (same != mirrored)] = count  # two lags of one length settle none
        entries, places = np.zeros(count, int), np.zeros(count, int)
        wanted = np.append(np.ones(count, bool), False)
        tiles: list[list[int]] = []
        while wanted.any():
            # The roots that fewest entries settle come first.
            choices = np.bincount(longer.ravel(), minlength=count + 1)
            root = np.argmin(np.where(wanted, choices, size * size))
            row, column = np.argwhere(longer == root)[0]
            rows, columns = [row], [column]
            for growing, other in [(columns, rows), (rows, columns)] * 2 + [(columns, rows)]:
                wanted[longer[np.ix_(rows, columns)]] = False
                growing.append(np.argmax((wanted / choices.clip(1))[longer[other]].sum(axis=0)))
            tile = np.ix_(rows, columns)
            settled = longer[tile] < count
            found = longer[tile][settled]
            wanted[found], entries[found] = False, (tile[0] * size + tile[1])[settled]
            places[found] = len(tiles) * TILE_SIZE + np.flatnonzero(settled)
            tiles.append(rows + columns)
        self.anchor_tiles, self._anchor_places = np.array(tiles), places
        self._anchors = np.divmod(entries, size)
        self._shorter = (same + mirrored)[self._anchors] - np.arange(count)
        self._rounds, reached = 1, np.arange(count)
        while not np.array_equal(self._shorter[reached], reached):
            self._rounds, reached = self._rounds + 1, self._shorter[reached]

    def _both(self, by_pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at (k, l) and at (k, -l), for the terms k and l."""
        rows = by_pair[: self._size]
        return rows[:, : self._size], rows[:, self._opposite[: self._size]]

    def anchors(self, sums: np.ndarray) -> np.ndarray:
        """Pick the anchors from the sums of ``anchor_tiles``."""
        return sums[self._anchor_places]

    def anchors_from_lags(
        self, products: np.ndarray, total: float, rest: np.ndarray, centres: int
    ) -> np.ndarray:
        """Return the anchors, given ``lag_products`` and the anchors of all other centres."""
        row, column = self._anchors
        one, other = self._cells[row], self._cells[column]
        lags = np.array([one + other, one - other])
        dy, dx = np.moveaxis(np.where(lags[..., 1:] < 0, -lags, lags), -1, 0)
        everywhere = np.where(row * column, 2 * products[dy, dx].sum(axis=0), 4 * total)
        anchors = everywhere / self._scale[self._anchors] - rest
        return np.where(row + column, anchors, centres)

    def gram(self, anchors: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of (1, x(s), z(k) for each offset k).

        ``along`` has the sums of ``recipes`` where the set ends, less those where it begins.
        """
        beyond_root = (along[self._places] * self._factors).sum(axis=0)
        for jump in self._jumps:
            beyond_root += beyond_root[jump]
        known = np.add(*self._both(beyond_root.reshape(self._roots.shape)))
        two_roots = anchors * self._scale[self._anchors] - known[self._anchors]
        alone = self._shorter == np.arange(len(anchors))
        roots = two_roots / 2
        for _ in range(self._rounds):
            roots = np.where(alone, roots, two_roots - roots[self._shorter])
        gram = (known + np.add(*self._both(roots[self._roots]))) / self._scale
        return (gram + gram.T) / 2

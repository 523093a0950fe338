"""The few entries of a Gram matrix that settle all the others, given the outline.

Less what the outline contributes, the entry of the terms k and l is the sum of two unknown roots:
one at the lag k - l, and one at k + l. Once the root at the shorter lag is known, the entry gives
the other. Where k is the centre or the constant, the two are the same.
"""

import numpy as np

from gmrfdask.selection.sums._products import TILE_ROWS, TILE_SIZE


class Anchors:
    """One of the ``entries`` (rows, columns) for each root, and ``tiles`` that hold them all.

    ``offsets`` are those of the terms, and ``same`` and ``mirrored`` number each entry's two roots.
    Entries are sums of z(k) z(l), where z is 2 for the constant and 2 x(s) for the centre.
    """

    def __init__(self, offsets: np.ndarray, same: np.ndarray, mirrored: np.ndarray) -> None:
        self._offsets, count = offsets, int(max(same.max(), mirrored.max())) + 1
        alignment = offsets @ offsets.T
        settles = np.where(alignment > 0, mirrored, same)
        settles[(alignment == 0) & (same != mirrored)] = count  # neither lag is the shorter
        self.tiles = _covering_tiles(settles, count)
        rows, columns = np.broadcast_arrays(
            self.tiles[:, :TILE_ROWS, None], self.tiles[:, None, TILE_ROWS:]
        )
        self._places = np.unique(settles[rows, columns], return_index=True)[1][:count]
        self.entries = rows.ravel()[self._places], columns.ravel()[self._places]
        self._doubling = 2.0 ** np.less(self.entries, 2).sum(axis=0)
        self._shorter = (same + mirrored)[self.entries] - np.arange(count)
        self._rounds, reached = 0, np.arange(count)
        while not np.array_equal(self._shorter[reached], reached):
            self._rounds, reached = self._rounds + 1, self._shorter[reached]

    def from_tiles(self, sums: np.ndarray) -> np.ndarray:
        """Return the anchors, given the sums of ``tiles``."""
        return sums[self._places] * self._doubling

    def from_lags(
        self, products: np.ndarray, total: float, others: np.ndarray, centres: int
    ) -> np.ndarray:
        """Return the anchors of some centres, given ``lag_products`` and those of all others."""
        rows, columns = self.entries
        one, other = self._offsets[rows], self._offsets[columns]
        lags = np.array([one + other, one - other])
        dy, dx = np.moveaxis(np.where(lags[..., 1:] < 0, -lags, lags), -1, 0)
        everywhere = np.where(rows * columns, 2 * products[dy, dx].sum(axis=0), 4 * total)
        return np.where(rows + columns, everywhere - others, 4 * centres)

    def roots(self, sums_of_two: np.ndarray) -> np.ndarray:
        """Return the roots, given the anchors less what the outline contributes."""
        roots, alone = sums_of_two / 2, self._shorter == np.arange(len(sums_of_two))
        for _ in range(self._rounds):
            roots = np.where(alone, roots, sums_of_two - roots[self._shorter])
        return roots


def _covering_tiles(settles: np.ndarray, count: int) -> np.ndarray:
    """Choose tiles greedily until their entries settle each root. The scarcest roots count most."""
    worth = 1 / np.bincount(settles.ravel(), minlength=count + 1).clip(1)
    worth[count], tiles = 0, []
    while worth.any():
        row, column = np.argwhere(settles == worth.argmax())[0]
        rows, columns = [row], [column]
        while True:
            worth[settles[np.ix_(rows, columns)]] = 0
            if len(rows) * len(columns) == TILE_SIZE:
                break
            growing, other = (columns, rows) if len(columns) <= len(rows) else (rows, columns)
            growing.append(worth[settles[other]].sum(axis=0).argmax())
        tiles.append(rows + columns)
    return np.array(tiles)

"""A block as one flat array of doubles, and the distances from its cells to its gaps."""

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.engine._workspace import workspace
from gmrfdask.selection.sums._vectors import (
    LABELS,
    add_up_to_255,
    aligned,
    labels_of,
    least,
    load,
    store,
)

# The maps of a layout, with a byte at each cell.
OBSERVED, NEAREST_GAP, INSIDE, NEAR_OBSERVED, _ALONG_ROWS = range(5)
_SEEN = 255


class Layout:
    """(sample, y, x) values less ``shift``, the samples one below the other, in reused buffers.

    Rows are ``stride`` apart in ``x``. Missing cells are 0 there and in ``observed``, and so are a
    row after each sample and margins of 2 ``reach`` cells or more. No disc that holds an observed
    cell has its centre before ``blank``, whose own disc lies in the margin, or after ``end``.
    """

    def __init__(self, values: np.ndarray, shift: float, reach: int) -> None:
        self.shape, self.reach = values.shape, reach
        samples, rows, columns = values.shape
        self.stride = stride = _stride(columns + 2 * reach)
        self.blank = reach * (stride + 1)
        self._first = (2 * reach + 2) * stride
        self._last = self._first + samples * (rows + 1) * stride
        self.end = self._last + reach * stride
        self.size = self._last + self._first + (2 * LABELS // stride + 1) * stride
        self.x = aligned("shifted cells", self.size)
        self.maps = workspace("maps of cells", 5 * self.size, np.uint8).reshape(5, -1)
        self.observed = self.maps[OBSERVED]
        for each in self.x, self.observed:
            each[: self._first] = each[self._last :] = 0
        x, observed = self._frames(self.x), self._frames(self.observed)
        self._complete = _lay_out(*_span(values), columns, shift, x, observed) == values.size

    def _frames(self, flat: np.ndarray) -> np.ndarray:
        return flat[self._first : self._last].reshape(self.shape[0], -1, self.stride)

    def map_gaps(self, far: int, halo: int) -> None:
        """Map the squared distance to a missing cell, up to ``far``, with 0 in the halo.

        ``INSIDE`` is 1 where it is ``far``.
        """
        (_, rows, columns), nearest = self.shape, self.maps[NEAREST_GAP]
        frames = self._frames(nearest)
        if self._complete:
            down, across = _from_ends(rows, rows + 1, far), _from_ends(columns, self.stride, far)
            np.minimum(down[:, None], across, out=frames[0])
            frames[1:] = frames[0]
        else:
            self._distances(OBSERVED, NEAREST_GAP, far)
        nearest[: self._first] = nearest[self._last :] = 0
        frames[:, :halo] = frames[:, rows - halo :] = 0
        frames[:, :, :halo] = frames[:, :, columns - halo : columns] = 0
        np.equal(nearest, far, out=self.maps[INSIDE].view(bool))

    def map_surroundings(self, far: int) -> None:
        """Make ``NEAR_OBSERVED`` 1 at a squared distance below ``far`` from an observed cell.

        Elsewhere it is mostly 0.
        """
        if self._complete:
            near = self.maps[NEAR_OBSERVED].reshape(-1, self.stride)
            near[:], near[:, self.shape[2] + self.reach : self.stride - self.reach] = 1, 0
            return
        np.invert(self.observed, out=self.maps[NEAR_OBSERVED])
        nearest = self._distances(NEAR_OBSERVED, NEAR_OBSERVED, far)
        np.less(nearest, far, out=nearest.view(bool))

    def _distances(self, marks: int, into: int, far: int) -> np.ndarray:
        """Map the squared distance to a mark of 0, among others of 255, or ``far`` if less."""
        for source, step, out in (marks, 1, _ALONG_ROWS), (_ALONG_ROWS, self.stride, into):
            self.maps[out, : self.blank] = self.maps[out, self.end :] = far
            _spread(self.maps[source], step, self.reach, far, self.blank, self.end, self.maps[out])
        return self.maps[into]


def _stride(least: int) -> int:
    """Return an odd number of cache lines of doubles, so that rows do not compete for the cache."""
    return (-(-least // 8) | 1) * 8


def _from_ends(count: int, length: int, far: int) -> np.ndarray:
    """Return the squared distances, up to ``far``, to the outside of the first ``count`` places."""
    places = np.arange(length)
    return (np.minimum(places + 1, count - places).clip(0) ** 2).clip(0, far).astype(np.uint8)


def _span(values: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Return the memory that holds some values, as a vector, and the steps of samples and rows.

    A kernel then needs neither a copy of a part of a larger array, nor to be compiled again.
    """
    size = values.itemsize
    if values.strides[2] != size or any(step < 0 or step % size for step in values.strides):
        copy = workspace("contiguous cells", values.size, values.dtype).reshape(values.shape)
        copy[:], values = values, copy
    steps = np.array(values.strides) // size
    length = steps @ np.subtract(values.shape, 1) + 1
    span = np.lib.stride_tricks.as_strided(values, [length], [size], writeable=False)
    return span, int(steps[0]), int(steps[1])


@kernel(_nrt=False)
def _lay_out(
    span: np.ndarray,
    sample_step: int,
    row_step: int,
    columns: int,
    shift: float,
    x: np.ndarray,
    observed: np.ndarray,
) -> int:
    """Return the number of observed cells."""
    (samples, rows, stride), count = x.shape, 0
    for sample in range(samples):
        for row in range(rows):
            # Unsigned indices spare the test for a negative one, which would prevent vector code.
            first = np.uint64(sample * sample_step + row * row_step)
            filled = np.uint64(columns if row < rows - 1 else 0)
            for j in range(filled):
                value = np.float64(span[first + j])
                x[sample, row, j] = value - shift if value == value else 0.0
                observed[sample, row, j] = _SEEN if value == value else 0
                count += value == value
            for j in range(filled, np.uint64(stride)):
                x[sample, row, j], observed[sample, row, j] = 0.0, 0
    return count


@kernel(_nrt=False)
def _spread(
    squares: np.ndarray, step: int, reach: int, far: int, start: int, stop: int, out: np.ndarray
) -> None:
    """Extend squared distances by up to ``reach`` steps either way, but not beyond ``far``."""
    for i in range(start, stop, LABELS):
        nearest = least(load(squares, i), labels_of(far))
        square = odd = labels_of(1)  # a square is a sum of odd numbers
        for k in range(1, reach + 1):
            nearer = least(load(squares, i - k * step), load(squares, i + k * step))
            nearest = least(nearest, add_up_to_255(nearer, square))
            odd = add_up_to_255(odd, labels_of(2))
            square = add_up_to_255(square, odd)
        store(out, i, nearest)

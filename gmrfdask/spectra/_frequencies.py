"""The frequencies of a segment in physical units, and their rings."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gmrfdask.fields._circulant import multiplicity


@dataclass(frozen=True)
class Frequencies:
    """The Fourier grid of ``shape`` cells that lie ``steps`` apart, with sign, in ``unit``.

    ``km`` is the mean length of that unit on the ground.
    """

    shape: tuple[int, int]
    steps: tuple[float, float]
    unit: str
    km: float | None = None

    @property
    def cell_area(self) -> float:
        return abs(self.steps[0] * self.steps[1])

    @property
    def coords(self) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
        """The rising frequencies along the y and x coordinates, as xarray takes them."""
        return {
            name: (name, np.sort(np.fft.fftfreq(size, step)) + 0.0, self.attrs)
            for name, size, step in zip(("ky", "kx"), self.shape, self.steps, strict=True)
        }

    @property
    def attrs(self) -> dict[str, str]:
        return {"units": f"cycles per {self.unit}"}

    def two_sided(self, half: Any) -> Any:
        """Spread power from the layout of ``rfft2`` over ``coords``. NumPy or Dask, alike."""
        rows, columns = self.shape
        opposite = np.concatenate([half[..., :1, :], half[..., :0:-1, :]], axis=-2)
        sides = [opposite[..., columns // 2 : 0 : -1], half[..., : (columns + 1) // 2]]
        whole = np.concatenate(sides, axis=-1)
        middle = (rows + 1) // 2
        whole = np.concatenate([whole[..., middle:, :], whole[..., :middle, :]], axis=-2)
        return whole[..., :: int(np.sign(self.steps[0])), :: int(np.sign(self.steps[1]))]

    @cached_property
    def _rings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """Each ordinate's ring, frequency and multiplicity; and the last ring that is whole."""
        (rows, columns), (height, width) = self.shape, np.abs(self.steps)
        radius = np.hypot(np.fft.fftfreq(rows, height)[:, None], np.fft.rfftfreq(columns, width))
        shortest = min(rows * height, columns * width)
        ring = np.floor(radius * shortest + 0.5 + 1e-9).astype(int)
        counts = np.broadcast_to(multiplicity(columns), ring.shape)
        last = max(1, int(shortest / max(height, width) / 2 + 1e-6))
        return ring.ravel(), radius.ravel(), counts.ravel(), last

    @cached_property
    def ordinates(self) -> np.ndarray:
        """How many frequencies each ring holds."""
        ring, _, counts, last = self._rings
        return np.bincount(ring, counts)[1 : last + 1]

    @property
    def radii(self) -> np.ndarray:
        """Each ring's mean frequency."""
        return self.ring_means(self._rings[1])

    def ring_means(self, half: np.ndarray) -> np.ndarray:
        """Average values in the layout of ``rfft2`` over rings, up to the Nyquist frequency."""
        ring, _, counts, last = self._rings
        return np.bincount(ring, counts * half.ravel())[1 : last + 1] / self.ordinates

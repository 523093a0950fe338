"""Transforms that bring skewed data, such as rain rates, closer to Gaussian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmrfdask._checks import one_of
from gmrfdask._errors import InputError


@dataclass(frozen=True)
class Transform:
    """A rising function of the values above ``lowest``; ``closed`` admits ``lowest`` itself."""

    name: str
    function: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    lowest: float
    closed: bool

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the transformed values in float64. NaN stays NaN."""
        least = float(np.fmin.reduce(values, axis=None, initial=np.inf))
        if least < self.lowest or (least == self.lowest and not self.closed):
            bound = f"{'of at least' if self.closed else 'above'} {self.lowest:g}"
            other = "Use log1p or sqrt, which keep zeros" if least == 0 else "Leave it out"
            raise InputError(
                f"The transform {self.name} needs values {bound}, but the data hold {least:g}. "
                f"{other}, or, if that value means missing, say so with --nodata (nodata=)."
            )
        return self.function(values.astype(np.float64, copy=False))


def _decibels(values: np.ndarray) -> np.ndarray:
    return 10 * np.log10(values)


def _from_decibels(values: np.ndarray) -> np.ndarray:
    return 10 ** (values / 10)


def _from_root(values: np.ndarray) -> np.ndarray:
    return np.square(np.maximum(values, 0))


TRANSFORMS = {
    "log1p": Transform("log1p", np.log1p, np.expm1, -1, closed=False),
    "sqrt": Transform("sqrt", np.sqrt, _from_root, 0, closed=True),
    "log": Transform("log", np.log, np.exp, 0, closed=False),
    "dB": Transform("dB", _decibels, _from_decibels, 0, closed=False),
}


def find_transform(name: str | None) -> Transform | None:
    """Return the transform of this name, or None for no transform."""
    return None if name is None else TRANSFORMS[one_of("transform", name, TRANSFORMS)]

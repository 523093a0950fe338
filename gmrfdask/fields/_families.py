"""Stationary covariance families. Each is one correlation function of distance over scale."""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gmrfdask._checks import number
from gmrfdask._errors import InputError
from gmrfdask.results._base import Storable

_SHARED_BOUNDS = {
    "scale": (1e-2, 1e5),
    "variance": (0.0, math.inf),
    "nugget": (0.0, math.inf),
    "anisotropy": (1e-2, 1e2),
    "angle": (-math.inf, math.inf),
}
VANISHED = 1e-13  # a correlation that is lost in the rounding of an FFT
REPORTED = 1e-6  # errors in a covariance above this share of the variance draw a warning


@dataclass(frozen=True, repr=False)
class Covariance(Storable):
    """A stationary covariance on the lattice: the base of every family.

    At a lag of length ``d`` it is ``variance * rho(d / scale)``, plus ``nugget`` at lag zero.
    Call it with lags in cells: ``cov(dy, dx)``.

    Parameters
    ----------
    scale : float
        The unit of distance of the correlation ``rho``, in cells, along ``angle``.
    variance : float
        The variance of the correlated part. A cell's variance is ``variance + nugget``.
    nugget : float
        The variance of added white noise.
    anisotropy : float
        How many times further the correlation reaches along ``angle`` than across it.
    angle : float
        In degrees, from the direction of rising column index towards rising row index.

    Notes
    -----
    Other sources' parameters translate as follows.

    - Verzelen (2009): the range r is ``scale``, and Matérn's kappa is ``smoothness``. Its circular
      formula misprints ``arcsin(d / r)`` as ``arcsin(sqrt(d / r))``.
    - Kozintsev (1999): the exponential ``a ** (d ** b)`` is
      ``PoweredExponential((-log(a)) ** (-1 / b), b)``. Its Matérn, rational quadratic and spherical
      parameters are ours, in order.
    - Cressie and Verzelen (2008): ``exp(-3 d / r)`` is ``Exponential(r / 3)``. Their Matérn (a, b)
      on cells of h metres is ``Matern(a / (2 * h * sqrt(b)), b)``.
    - GSTools: ``Matern(len_scale=l, nu=nu)`` is ``Matern(l / sqrt(nu), nu)``, and ``anisotropy`` is
      ``1 / anis``.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> covariance = gd.Exponential(scale=4, anisotropy=2, nugget=0.5)
    >>> covariance(dy=[0, 0, 2], dx=[0, 4, 0]).round(3)
    array([1.5  , 0.368, 0.368])
    >>> covariance.replace(anisotropy=1)
    Exponential(scale=4, nugget=0.5)
    """

    scale: float
    _: KW_ONLY
    variance: float = 1.0
    nugget: float = 0.0
    anisotropy: float = 1.0
    angle: float = 0.0

    # The family's own parameter: the range that fits search. Its top is also the largest allowed.
    _shape_bounds: ClassVar[dict[str, tuple[float, float]]] = {}

    def __post_init__(self) -> None:
        if type(self) is Covariance:
            raise InputError("Covariance is only the base class; use a family, such as Matern.")
        limits: dict[str, dict[str, float]] = {
            "scale": {"above": 0},
            "variance": {"above": 0},
            "nugget": {"least": 0},
            "anisotropy": {"above": 0},
            "angle": {},
        }
        limits |= {name: {"above": 0, "most": top} for name, (_, top) in self._shape_bounds.items()}
        for name, limit in limits.items():
            object.__setattr__(self, name, number(name, getattr(self, name), **limit))

    @property
    def _ellipse(self) -> tuple[float, float, float]:
        """The scale along the angle and across it, and the angle."""
        return self.scale, self.scale / self.anisotropy, self.angle

    def __call__(self, dy: ArrayLike, dx: ArrayLike) -> np.ndarray:
        """Return the covariance at lags of ``dy`` rows and ``dx`` columns, which broadcast.

        Parameters
        ----------
        dy, dx : array_like
            In cells; they need not be whole.

        Returns
        -------
        numpy.ndarray
        """
        return self._at_distance(self._distance(dy, dx))

    def replace(self, **changes: float) -> Self:
        """Return the same family with some parameters changed.

        Parameters
        ----------
        **changes : float
            New values, by name.

        Returns
        -------
        Covariance
        """
        known = parameter_bounds(type(self))
        if unknown := sorted(changes.keys() - known.keys()):
            raise InputError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}; it has {', '.join(known)}."
            )
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        shown = ["scale", *self._shape_bounds]
        shown += [
            field.name
            for field in dataclasses.fields(self)
            if field.name not in shown and getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n):.6g}' for n in shown)})"

    def _distance(self, dy: ArrayLike, dx: ArrayLike) -> np.ndarray:
        """The length of lags, once stretched so that the covariance is isotropic."""
        y, x = np.asarray(dy, dtype=float), np.asarray(dx, dtype=float)
        if self.anisotropy != 1:
            cos, sin = special.cosdg(self.angle), special.sindg(self.angle)
            x, y = cos * x + sin * y, self.anisotropy * (cos * y - sin * x)
        return np.sqrt(y * y + x * x)

    def _extent(self) -> np.ndarray:
        """The most rows and the most columns that a lag of unit ``_distance`` spans."""
        cos, sin = special.cosdg(self.angle), special.sindg(self.angle)
        return np.hypot([sin, cos], np.array([cos, sin]) / self.anisotropy)

    def _at_distance(self, distance: np.ndarray) -> np.ndarray:
        return self.variance * self._rho(distance / self.scale) + self.nugget * (distance == 0)

    def _rho(self, t: np.ndarray) -> np.ndarray:
        """The correlation at ``t`` scales."""
        raise NotImplementedError

    def _envelope(self, t: np.ndarray) -> np.ndarray:
        """A falling bound on the size of the correlation."""
        return self._rho(t)


@dataclass(frozen=True, repr=False)
class Exponential(Covariance):
    """The exponential family: ``rho(t) = exp(-t)``, with ``t = d / scale``.

    See `Covariance` for the parameters.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> gd.Exponential(scale=2)(0, [0, 2, 6]).round(3)
    array([1.   , 0.368, 0.05 ])
    """

    def _rho(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-t)


@dataclass(frozen=True, repr=False)
class PoweredExponential(Covariance):
    """The powered exponential family: ``rho(t) = exp(-t ** power)``, with ``t = d / scale``.

    ``power`` is above 0 and at most 2, which gives the Gaussian correlation. See `Covariance`
    for the other parameters.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> gd.PoweredExponential(scale=2, power=2)(0, [0, 2, 4]).round(3)
    array([1.   , 0.368, 0.018])
    """

    power: float = 1.0
    _shape_bounds: ClassVar = {"power": (0.05, 2.0)}

    def _rho(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-(t**self.power))


@dataclass(frozen=True, repr=False)
class Matern(Covariance):
    """The Matérn family, whose fields are as smooth as one chooses.

    ``rho(t) = 2 ** (1 - nu) / Gamma(nu) * t ** nu * K_nu(t)``, with ``t = d / scale``.
    ``nu`` is ``smoothness``, above 0 and at most 100; 0.5 gives `Exponential`. The distance
    carries no factor ``sqrt(2 nu)``. See `Covariance` for the other parameters.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> gd.Matern(scale=2, smoothness=1.5)(0, [0, 2, 6]).round(3)
    array([1.   , 0.736, 0.199])
    """

    smoothness: float = 1.0
    _shape_bounds: ClassVar = {"smoothness": (0.01, 100.0)}

    def _rho(self, t: np.ndarray) -> np.ndarray:
        nu = self.smoothness
        t = np.minimum(t, 1e4)  # rho is 0 long before; the Bessel routine fails far beyond
        with np.errstate(all="ignore"):
            bessel = special.k1e(t) if nu == 1 else _bessel(nu, t)
            rho = np.exp(nu * np.log(t / 2) - t - special.gammaln(nu) + np.log(2 * bessel))
        # K_nu overflows only so near zero that the series' first terms are exact.
        series = 1 - t**2 / (4 * nu - 4) * (1 - t**2 / (8 * nu - 16)) if nu > 2 else 1.0
        return np.where(np.isinf(bessel), series, rho)


def _bessel(order: float, t: np.ndarray) -> np.ndarray:
    """``special.kve``, which is dear, once for each of the distances that a lattice repeats."""
    if not 2**9 < np.size(t) < 2**20:
        return special.kve(order, t)
    distinct, places = np.unique(t, return_inverse=True)
    return special.kve(order, distinct)[places].reshape(t.shape)


@dataclass(frozen=True, repr=False)
class Spherical(Covariance):
    """The spherical family, whose correlation ends at ``scale``.

    ``rho(t) = 1 - 1.5 t + 0.5 t ** 3`` up to ``t = d / scale = 1``, and 0 beyond.
    See `Covariance` for the parameters.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> gd.Spherical(scale=4)(0, [0, 2, 4]).round(4)
    array([1.    , 0.3125, 0.    ])
    """

    def _rho(self, t: np.ndarray) -> np.ndarray:
        t = np.minimum(t, 1)
        return (1 - t) ** 2 * (1 + t / 2)


@dataclass(frozen=True, repr=False)
class Circular(Covariance):
    """The circular family, whose correlation ends at ``scale``.

    ``rho(t) = 2 / pi * (arccos t - t sqrt(1 - t ** 2))`` up to ``t = d / scale = 1``, then 0.
    See `Covariance` for the parameters.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> gd.Circular(scale=4)(0, [0, 2, 4]).round(3)
    array([1.   , 0.391, 0.   ])
    """

    def _rho(self, t: np.ndarray) -> np.ndarray:
        t = np.minimum(t, 1)
        return (np.arccos(t) - t * np.sqrt(1 - t * t)) / (np.pi / 2)


@dataclass(frozen=True, repr=False)
class RationalQuadratic(Covariance):
    """The rational quadratic family: ``rho(t) = (1 + t ** 2) ** -decay``, with ``t = d / scale``.

    ``decay`` is above 0 and at most 100. See `Covariance` for the other parameters.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> gd.RationalQuadratic(scale=2, decay=1)(0, [0, 2, 6]).round(3)
    array([1. , 0.5, 0.1])
    """

    decay: float = 1.0
    _shape_bounds: ClassVar = {"decay": (0.01, 100.0)}

    def _rho(self, t: np.ndarray) -> np.ndarray:
        return (1 + t * t) ** -self.decay


@dataclass(frozen=True, repr=False)
class Wave(Covariance):
    """The wave family, which turns negative: ``rho(t) = sin(t) / t``, with ``t = d / scale``.

    See `Covariance` for the parameters.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> gd.Wave(scale=2)(0, [0, 2, 9]).round(3)
    array([ 1.   ,  0.841, -0.217])
    """

    def _rho(self, t: np.ndarray) -> np.ndarray:
        return np.sinc(t / np.pi)

    def _envelope(self, t: np.ndarray) -> np.ndarray:
        return 1 / np.maximum(t, 1)


FAMILIES: dict[str, type[Covariance]] = {
    "exponential": Exponential,
    "powered-exponential": PoweredExponential,
    "matern": Matern,
    "spherical": Spherical,
    "circular": Circular,
    "rational-quadratic": RationalQuadratic,
    "wave": Wave,
}

FamilyLike: TypeAlias = (
    type[Covariance]
    | Literal[
        "exponential",
        "powered-exponential",
        "matern",
        "spherical",
        "circular",
        "rational-quadratic",
        "wave",
    ]
)
"""A covariance family, as a class or by its name."""


def shape_parameters(family: type[Covariance]) -> tuple[str, ...]:
    """Return the names of the parameters that only this family has: none or one."""
    return tuple(family._shape_bounds)


def parameter_bounds(family: type[Covariance]) -> dict[str, tuple[float, float]]:
    """Return every parameter's name with the range a fit should search (variance excludes 0)."""
    return _SHARED_BOUNDS | family._shape_bounds


def as_family(family: Any) -> type[Covariance]:
    """Return the class of a family given as a class, an instance or a command-line name."""
    if isinstance(family, Covariance):
        return type(family)
    if isinstance(family, type) and issubclass(family, Covariance) and family is not Covariance:
        return family
    if isinstance(family, str) and family in FAMILIES:
        return FAMILIES[family]
    raise InputError(
        f"{family!r} is not a covariance family; use a class such as gmrfdask.Matern, or one of "
        f"{', '.join(map(repr, FAMILIES))}."
    )


def reach(covariance: Covariance) -> tuple[int, int]:
    """Return the lags, in rows and in columns, beyond which the correlation is below 1e-13."""
    distance = covariance.scale * _first_below(covariance, VANISHED, 1.05 ** np.arange(-60, 600))
    rows, columns = np.minimum(distance * covariance._extent(), 2**40)
    return int(rows), int(columns)


def correlation_length(covariance: Covariance, correlation: float = 0.05) -> float:
    """Return how many cells, along its longer axis, the correlation takes to fall this low."""
    scales = _first_below(covariance, correlation, 1.03 ** np.arange(-300, 900))
    return covariance.scale * scales / min(covariance.anisotropy, 1)


def _first_below(covariance: Covariance, correlation: float, steps: np.ndarray) -> float:
    return float(steps[np.argmax(np.append(covariance._envelope(steps[:-1]) < correlation, True))])

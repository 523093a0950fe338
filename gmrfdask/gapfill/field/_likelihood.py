"""A weighted Vecchia likelihood on a bounded sample of cells, and its maximum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmrfdask.fields.multiscale._scales import ScaleGMRF, ScaleSum
from gmrfdask.gapfill.field._conditioning import FREE_OFFSET
from gmrfdask.linalg.kriging._ordering import coarse_to_fine
from gmrfdask.linalg.kriging._vecchia import innovation_slopes, keys_of, whitening_weights

_NEIGHBOURS = 20
_CONDITIONALS = 7000
# A tier of cells counts as its size to this power. At 1, the likelihood proper, the finest tier
# outvotes the long lags on which large gaps depend.
_TIER_POWER = 0.5
_WRAP_SCALES = 6.0  # coarser than for filling: a fit tells so little of the longest lags
_LEAST_SCALE, _MOST_STRETCH = 0.2, 1.6  # cells; the log of the root of an anisotropy of 25
_LEAST_SHARE, _MOST_SHARE = 1e-7, 1e3  # of the data's variance
_STEP = 1e-5
_MOST_ITERATIONS, _LEAST_GAIN = 25, 1e-4


class Form(NamedTuple):
    """The ``powers`` of a model's GMRFs, and whether they may be anisotropic.

    Its parameters are the log of the noise, and for each GMRF five: the logs of its variance and
    of its mean scale, two of stretch, and its corners.
    """

    powers: tuple[int, ...]
    anisotropic: bool

    def field(self, parameters: np.ndarray) -> ScaleSum:
        rows = parameters[1:].reshape(-1, 5)
        return ScaleSum(tuple(map(_scale, rows, self.powers)), math.exp(parameters[0]))

    @property
    def free(self) -> np.ndarray:
        """The positions of the parameters that are fitted. Only the first GMRF has corners."""
        each = [True, True, self.anisotropic, self.anisotropic]
        return np.flatnonzero([True, *each, True, *[*each, False] * (len(self.powers) - 1)])


def _scale(row: np.ndarray, power: int) -> ScaleGMRF:
    variance, scale, straight, diagonal, corners = row.tolist()
    stretch, angle = math.hypot(straight, diagonal), math.atan2(diagonal, straight) / 2
    along, anisotropy = math.exp(scale + stretch), math.exp(2 * stretch)
    return ScaleGMRF(math.exp(variance), along, power, anisotropy, math.degrees(angle), corners)


@dataclass(frozen=True)
class Estimate:
    """Parameters, with the mean's ``coefficients`` by generalised least squares."""

    form: Form
    parameters: np.ndarray
    coefficients: np.ndarray
    loss: float

    @property
    def field(self) -> ScaleSum:
        return self.form.field(self.parameters)


class Likelihood:
    """Of frames (1 + terms, y, x): the values, NaN in gaps, and then the terms of the mean."""

    def __init__(self, frames: Sequence[np.ndarray], rng: np.random.Generator) -> None:
        self.shape = tuple(np.max([frame.shape[1:] for frame in frames], axis=0).tolist())
        sets, keys, columns, tiers, count = [], [], [], [], 0
        for frame in frames:
            ordering = coarse_to_fine(~np.isnan(frame[0]), _NEIGHBOURS)
            sets.append(np.where(ordering.sets < 0, -1, ordering.sets + count)[1:])
            tiers.append(ordering.tiers[1:])
            keys.append(keys_of(*np.divmod(ordering.cells, frame.shape[2]), 2 * self.shape[1] - 1))
            cells = frame.reshape(len(frame), -1)[:, ordering.cells].T
            columns.append(cells - cells.mean(axis=0))
            count += len(cells)
        every, table = np.concatenate(sets), np.concatenate(columns)
        self.variance = float(table[:, 0].var())
        chosen, self._weights, self._stands_for = _draw(every, np.concatenate(tiers), table, rng)
        self.size = 1 / (self._weights @ self._weights)  # the effective number of conditionals
        used, inverse = np.unique(np.append(-1, every[chosen]), return_inverse=True)
        self._sets = (inverse[1:] - 1).reshape(len(chosen), -1).astype(np.int32)
        self._keys, self._columns = np.concatenate(keys)[used[1:]], table[used[1:]]
        members = self._keys[np.where(self._sets < 0, self._sets[:, -1:], self._sets)]
        needed = np.zeros(self.shape[0] * (2 * self.shape[1] - 1), bool)
        for slot in range(members.shape[1]):
            needed[np.abs(members[:, slot:] - members[:, slot, None])] = True
        self._lags, self._slots = np.flatnonzero(needed), (np.cumsum(needed) - 1).astype(np.int32)
        down, across = np.divmod(self._lags + self.shape[1] - 1, 2 * self.shape[1] - 1)
        self._rows, row = np.unique(down, return_inverse=True)
        self._places = row * (2 * self.shape[1] - 1) + across

    def maximise(self, form: Form, start: np.ndarray, terms: np.ndarray) -> Estimate:
        """Fisher scoring, damped as by Levenberg and Marquardt. ``terms`` marks those in use."""
        low, high = self._bounds(form)
        best, state = self._evaluate(form, self._within(start, low, high), terms)
        damping = 1e-3
        for _ in range(_MOST_ITERATIONS):
            gradient, information = self._scoring(best, *state)
            at = best.parameters[form.free]
            held = np.where(gradient > 0, at <= low[form.free], at >= high[form.free])
            if held.all():
                break
            moving = np.ix_(~held, ~held)
            while damping < 1e3:
                matrix = information[moving] + damping * np.eye(len(at[~held]))
                step = np.linalg.solve(matrix, -gradient[~held])
                tried = best.parameters.copy()
                tried[form.free[~held]] += step / max(1, np.abs(step).max() / 1.5)
                found, found_state = self._evaluate(form, self._within(tried, low, high), terms)
                if found.loss < best.loss:
                    break
                damping = max(8 * damping, 1e-3)
            else:
                break
            gain, best, state = best.loss - found.loss, found, found_state
            if gain < _LEAST_GAIN:
                break
            damping /= 5
        return best

    def _bounds(self, form: Form) -> tuple[np.ndarray, np.ndarray]:
        least, most = (math.log(share * self.variance) for share in (_LEAST_SHARE, _MOST_SHARE))
        longest, stretch = math.log(max(self.shape) / 2), _MOST_STRETCH / math.sqrt(2)
        low = [least, math.log(_LEAST_SCALE), -stretch, -stretch, -4.0]
        high = [most, longest, stretch, stretch, 0.9]
        count = len(form.powers)
        return np.array([least, *low * count]), np.array([most, *high * count])

    def _within(self, parameters: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Clip to the bounds. A scale beyond the frame changes little, and is slow to tabulate."""
        clipped = np.clip(parameters, low, high)
        rows = clipped[1:].reshape(-1, 5)
        rows[:, 1] = np.minimum(rows[:, 1], math.log(max(self.shape)) - np.hypot(*rows.T[2:4]))
        return clipped

    def _at_lags(self, scale: ScaleGMRF, like: ScaleGMRF) -> np.ndarray:
        table = np.zeros((len(self._rows), 2 * self.shape[1] - 1))
        scale.add_to(table, self._rows, like.period(self.shape[1], _WRAP_SCALES))
        return table.ravel()[self._places]

    def _evaluate(
        self, form: Form, parameters: np.ndarray, terms: np.ndarray
    ) -> tuple[Estimate, tuple]:
        field = form.field(parameters)
        parts = [self._at_lags(each, each) for each in field.scales]
        covariance = np.zeros(self._lags[-1] + 1)
        covariance[self._lags] = np.sum(parts, axis=0) + FREE_OFFSET * self.variance
        covariance[0] += field.noise
        weights = whitening_weights(self._sets, self._keys, covariance, np.zeros(len(self._keys)))
        white = np.einsum("ns,nsc->nc", weights, self._columns[self._sets])
        coefficients = np.zeros(len(terms))
        if terms.any():
            scaled = white * np.sqrt(self._stands_for)[:, None]
            design = scaled[:, 1:][:, terms]
            sizes = np.linalg.norm(design, axis=0) + 1e-300
            coefficients[terms] = np.linalg.lstsq(design / sizes, scaled[:, 0], 1e-6)[0] / sizes
        errors = white[:, 0] - white[:, 1:] @ coefficients
        loss = float(self._weights @ (errors**2 / 2 - np.log(weights[:, -1])))
        return Estimate(form, parameters, coefficients, loss), (parts, covariance, errors)

    def _scoring(
        self, at: Estimate, parts: list[np.ndarray], covariance: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss's gradient and the information, for the free parameters."""
        field, slopes = at.field, []
        for position in at.form.free.tolist():
            which, kind = divmod(position - 1, 5)
            if position == 0:
                slopes.append(field.noise * (self._lags == 0))
            elif kind == 0:
                slopes.append(parts[which])
            else:
                moved = at.parameters.copy()
                moved[position] += _STEP
                changed = replace(at, parameters=moved).field.scales[which]
                slopes.append((self._at_lags(changed, field.scales[which]) - parts[which]) / _STEP)
        values = self._columns[:, 0] - self._columns[:, 1:] @ at.coefficients
        table = np.zeros((len(self._lags), 4 * math.ceil(len(slopes) / 4)))
        table[:, : len(slopes)] = np.transpose(slopes)
        found = innovation_slopes(self._sets, self._keys, covariance, values, self._slots, table)
        of_variance, of_mean = found[:, 0, : len(slopes)], found[:, 1, : len(slopes)]
        weights = self._weights
        gradient = (weights * (1 - errors**2) / 2) @ of_variance - (weights * errors) @ of_mean
        return gradient, (of_variance.T * weights / 2) @ of_variance + (
            of_mean.T * weights
        ) @ of_mean


def _draw(
    sets: np.ndarray, tiers: np.ndarray, columns: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Choose conditionals; return them, their weights, and how many each stands for.

    Rough places decide a Gaussian fit, so they are drawn more often and weighted down to match.
    """
    near = np.where(sets[:, -7:] < 0, sets[:, -1:], sets[:, -7:])
    energy = columns[near, 0].var(axis=1)
    sizes = np.bincount(tiers)
    typical = np.bincount(tiers, energy) / np.maximum(sizes, 1)
    importance = sizes[tiers] ** (_TIER_POWER - 1.0)
    chance = importance * (1 + energy / (typical[tiers] + 1e-300))
    for _ in range(4):  # what is cut off at 1 goes to the others
        chance = np.minimum(1, chance * _CONDITIONALS / chance.sum())
    chosen = np.flatnonzero(rng.random(len(chance)) < chance)
    weights = importance[chosen] / chance[chosen]
    return chosen, weights / weights.sum(), 1 / chance[chosen]

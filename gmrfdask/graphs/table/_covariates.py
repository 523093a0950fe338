"""What a table says of its samples besides its variables: batches, covariates and dates."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gmrfdask._errors import InputError

_MOST_CELLS = 2**26


def covariate_matrix(
    columns: Mapping[str, Any], batches: Sequence[str], samples: int
) -> np.ndarray:
    """Return a column for each covariate of numbers, and an indicator for each batch or word."""
    terms = [np.empty((samples, 0))]
    for name, values in columns.items():
        column = pd.Series(values)
        if name not in batches and column.dtype.kind in "Mm":
            column = (column - column.min()).dt.total_seconds()
        if name not in batches and column.dtype.kind in "biuf":
            numbers = column.to_numpy(np.float64, na_value=np.nan)
            if not np.isfinite(numbers).all():
                raise InputError(
                    f"The covariate {name!r} has no value in sample "
                    f"{np.argmin(np.isfinite(numbers))}. Give it one, or leave the sample out."
                )
            terms.append((numbers - numbers.mean())[:, None])
            continue
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        most = min(samples // 2, _MOST_CELLS // samples)
        if len(levels) > most:
            raise InputError(
                f"{name!r} has {len(levels):,} different values, and {samples:,} samples can be in "
                f"at most {most:,} batches. If it holds amounts, give it as a covariate of numbers."
            )
        terms.append((codes[:, None] == np.arange(1, len(levels))).astype(np.float64))
    return np.hstack(terms)


def days_of(labels: Iterable[Any]) -> np.ndarray | None:
    """Return the samples' dates in days, from the first of the labels that holds dates."""
    for values in labels:
        if len(values) == 0 or values.dtype.kind not in "MOU":
            continue
        column = pd.Series(values)
        if column.dtype.kind != "M":
            if not isinstance(first := column.iloc[0], str) or not re.match(r"\d{4}-\d\d", first):
                continue
            column = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
        if not column.hasnans:
            return (column - column.min()).dt.total_seconds().to_numpy() / 86_400
    return None

"""Comparing two results field by field."""

from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr


def assert_same(found, expected):
    if scipy.sparse.issparse(expected):
        found, expected = found.toarray(), expected.toarray()
    if isinstance(expected, np.generic):
        found, expected = np.asarray(found), np.asarray(expected)
    assert type(found) is type(expected)
    if is_dataclass(expected):
        for field in fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, xr.DataArray | xr.Dataset):
        xr.testing.assert_identical(found, expected)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True, check_column_type=False)
    elif isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other)
    else:
        np.testing.assert_equal(found, expected)
        assert getattr(found, "dtype", None) == getattr(expected, "dtype", None)

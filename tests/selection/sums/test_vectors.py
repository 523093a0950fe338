import numpy as np

from gmrfdask.fields._discs import discs_within
from gmrfdask.selection.sums import _block, _lags, _layout, _products
from tests.selection.reference import assert_moments


def test_the_kernels_mean_the_same_in_numpy_as_compiled(monkeypatch):
    """As under NUMBA_DISABLE_JIT. NumPy also refuses any index beyond the end of a buffer."""
    for module in _lags, _layout, _products:
        for name, value in vars(module).items():
            if hasattr(value, "py_func"):
                monkeypatch.setattr(module, name, value.py_func)
    monkeypatch.setattr(_block, "_cheapest_route", lambda *_: "lags")
    x = np.random.default_rng(0).standard_normal((1, 20, 22)).astype(np.float32)
    x[0, 9, 8] = np.nan
    assert_moments(_block.block_moments(x, discs_within(2.3), 2), x, discs_within(2.3))

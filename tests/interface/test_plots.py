"""Every result draws into the caller's figure or axes, and nowhere else."""

import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import gmrfdask as gd
from gmrfdask.extend import Result
from tests.interface.public import CLASSES

KINDS = [name for name, kind in CLASSES.items() if issubclass(kind, Result) and kind is not Result]
MODEL = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]], 1.0)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # as of a colour bar gone astray


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    shutil.unpack_archive(max((Path(__file__).parents[1] / "compatibility").glob("*.zip")), folder)
    return folder


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_draws_into_a_subfigure_or_into_one_axes(kind, stores):
    result, figure = gd.load(stores / f"{kind}.zarr"), Figure(figsize=(7, 5))
    top, bottom = figure.subfigures(2)
    assert result.plot(top) is figure
    assert top.axes[0].has_data()
    assert not bottom.axes
    titles, one = [axes.get_title() for axes in top.axes], bottom.add_subplot()
    assert result.plot(ax=one) is figure
    assert one.has_data()
    assert [each.get_title() for each in bottom.axes if each.get_title()] == titles[:1]
    assert [axes.get_title() for axes in top.axes] == titles
    assert figure.get_size_inches().tolist() == [7, 5]
    assert not plt.get_fignums()


def test_axes_take_the_panels_in_order():
    grid = Figure().subplots(2, 2)
    MODEL.plot(grid)
    MODEL.plot([None, grid[1, 1]])
    assert [axes.get_title() for axes in grid.flat] == ["Stencil", "Spectrum", "", "Spectrum"]


def test_a_second_variogram_in_the_same_axes_is_not_cut_off():
    axes, x = Figure().add_subplot(), np.random.default_rng(0).standard_normal((24, 24))
    gd.variogram(x, max_lag=3).plot(axes)
    gd.variogram(3 * x, max_lag=8).plot(axes)
    assert axes.get_xlim() == pytest.approx((0, 8), rel=0.1)
    assert axes.get_ylim() == pytest.approx((0, 9), rel=0.15)


@pytest.mark.parametrize("ax", ["left", 3, [], [None], np.zeros(2), plt])
def test_what_is_not_axes_is_refused(ax):
    with pytest.raises(gd.InputError, match="pass Matplotlib axes"):
        MODEL.plot(ax)


def test_a_figure_in_use_is_not_drawn_over():
    with pytest.raises(gd.InputError, match="has axes already"):
        MODEL.plot(Figure().add_subplot().figure)

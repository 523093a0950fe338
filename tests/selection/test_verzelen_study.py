"""The study that redoes Verzelen's tables."""

import math
import runpy
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pytest

import gmrfdask as gd
from tests.selection.verzelen import table_1_losses

SCRIPT = Path(__file__).parents[2] / "pipelines" / "studies" / "verzelen.py"

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


@pytest.fixture(scope="module")
def study():
    with dask.config.set(scheduler="sync"):
        yield SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def test_a_small_run_prints_what_the_saved_losses_give(study, tmp_path, capsys):
    study.main(["--tables", "4", "5", "--runs", "2", "--screen", "2", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert (tmp_path / "table_5.md").read_text(encoding="utf-8") in printed
    assert printed.count("| wave ") == 12
    losses = 100 * pd.read_csv(tmp_path / "Matern_0.05.csv")["Circular"]
    ours = study.interval(losses.mean(), 1.96 * abs(losses[0] - losses[1]) / 2)
    assert f"| Matern 0.05 | kriging, Circular | {ours} | 44.8 ± 0.4 |" in printed


@pytest.fixture(scope="module")
def batch(study):
    """The losses of one batch of Table 1's last column, and its fields."""
    case = study.CASES["phi 0.0175"]
    losses = study.batch_losses(np.random.default_rng(1), case, study.BATCH, (), True)
    seed = int(np.random.default_rng(1).integers(2**32))
    fields = gd.simulate(case.truth, shape=(20, 20), samples=6, seed=seed, boundary="torus")
    return 100 * losses, fields.values


def test_a_column_of_table_1_is_within_monte_carlo_error_of_the_paper(batch):
    losses = batch[0]
    # Losses are skewed, so a few runs misjudge their own spread. These come from the whole study.
    for estimator, value, spread in [("AIC", 6.4, 4.3), ("BIC", 9.7, 4.8), ("slope", 7.2, 4.4)]:
        error = spread / math.sqrt(len(losses))
        assert losses[estimator].mean() == pytest.approx(value, abs=3 * error)
    # On the same fields, the paper's lead of AIC over BIC stands out from the noise.
    lead = losses["BIC"] - losses["AIC"]
    assert abs(lead.mean() - (9.7 - 6.4)) < 2.5 * lead.sem() < 9.7 - 6.4


def test_each_run_of_table_1_equals_the_papers_definitions(batch):
    # No affordable number of runs tells AIC's risk from the slope's, but single runs do.
    losses, fields = batch
    expected = pd.DataFrame([table_1_losses(field, 0.0175) for field in fields])
    for name in expected:
        np.testing.assert_allclose(losses[name][: len(fields)], 100 * expected[name], rtol=1e-3)
    for one, other in combinations(expected, 2):
        assert (expected[one] / expected[other] - 1).abs().max() > 0.1


def test_the_discs_are_the_papers(study):
    field = np.random.default_rng(0).normal(size=study.SHAPE)
    for design, dimension in [(study.TORUS, 21), (study.WINDOW, 18)]:
        found = gd.select_neighbourhood(study.statistics(field, design), isotropic=True)
        assert found.candidates["dimension"].values[design.largest_order :].tolist() == [dimension]
    assert np.count_nonzero(study.flat_disc(0.01).stencil) == found.candidates["neighbours"][10]


@pytest.mark.parametrize("name", ["phi 0.0175", "circular"])
def test_the_short_cuts_change_no_estimate(study, name):
    truth, design, *_ = study.CASES[name]
    field = gd.simulate(truth, shape=study.SHAPE, seed=3, boundary=design.boundary).values
    stats = study.statistics(field, design)
    ours = {"slope": gd.select_neighbourhood(stats, isotropic=True, criterion="slope").model}
    if design.boundary == "torus":
        ours["aic"], ours["bic"] = study.by_likelihood(stats)
        assert ours["aic"].options["order"] != ours["bic"].options["order"]
    for criterion, model in ours.items():
        plain = gd.select_neighbourhood(
            field,
            design.radius,
            isotropic=True,
            boundary=design.boundary,
            mean=0,
            criterion=criterion,
        )
        np.testing.assert_allclose(model.stencil, plain.model.stencil, atol=1e-7)


def test_the_ratio_is_to_the_best_order_with_a_paired_interval(study):
    best = np.array([1.0, 2.0, 6.0])
    losses = pd.DataFrame({"slope": 2 * best, "order 0": [0.5, 5.0, 5.0], "order 3": best})
    assert study.estimate(losses, "ratio") == pytest.approx((2, 0))
    assert study.estimate(losses.assign(**{"order 0": 0.0}), "ratio") == (math.inf, 0)


def test_one_run_is_refused(study):
    with pytest.raises(SystemExit):
        study.main(["--runs", "1"])

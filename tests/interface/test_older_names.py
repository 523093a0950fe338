"""An argument that was given a clearer name answers to both."""

import numpy as np
import pytest

import gmrfdask as gd
from gmrfdask.cli._main import main

X = np.random.default_rng(0).standard_normal((12, 12))
SOME = np.tri(12, dtype=bool)
MODEL = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])


@pytest.mark.parametrize(
    ("run", "name", "older", "value"),
    [
        (lambda **given: gd.approximate(MODEL, size=3, **given).stencils, "domain", "mask", SOME),
        (
            lambda **given: gd.validate_fill(X, MODEL, seed=0, **given).histogram,
            "hide",
            "mask",
            ~SOME,
        ),
        (lambda **given: gd.power_spectrum(X, **given).density, "taper", "window", "hamming"),
        (lambda **given: gd.periodogram(X, **given), "taper", "window", "hamming"),
    ],
)
@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_either_name_gives_the_same_and_both_are_refused(run, name, older, value):
    found = run(**{name: value})
    np.testing.assert_array_equal(run(**{older: value}), found)
    if name != "domain":  # which has no default
        assert not np.array_equal(run(), found)
    with pytest.raises(gd.InputError, match=f"{older} is the older name of {name}"):
        run(**{name: value, older: value})


@pytest.mark.parametrize(
    ("command", "name", "older"),
    [("approximate", "domain", "mask"), ("spectrum", "taper", "window")],
)
def test_either_flag_sets_the_same_option(command, name, older):
    (option,) = (each for each in main.get_command(None, command).params if each.name == name)
    assert option.opts == [f"--{name}", f"--{older}"]

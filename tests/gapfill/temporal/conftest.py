import pytest

import gmrfdask as gd
from tests.gapfill.temporal.weather import drifting, seasonal

QUICK = {"powers": [2, 2], "isotropic": True, "plane": False, "cells": 25_000}


@pytest.fixture(scope="session")
def moving():
    """A drifting archive, and its model."""
    x = drifting()
    return x, gd.fit_field(x, **QUICK)


@pytest.fixture(scope="session")
def seasons():
    x = seasonal()
    return x, gd.fit_field(x, **QUICK)

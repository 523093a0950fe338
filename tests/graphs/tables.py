"""Small tables whose graphs are known."""

from contextlib import contextmanager

import dask
import numpy as np
import pytest

import gmrfdask as gd
from gmrfdask._errors import WarningLog
from gmrfdask.graphs import _designs
from gmrfdask.graphs.table import _columns, _tall
from gmrfdask.graphs.table._input import as_table
from gmrfdask.graphs.table._reduction import reduce_table


def chain(samples, variables, correlation=0.6, seed=0):
    """Each variable follows the one before it."""
    x = np.random.default_rng(seed).standard_normal((samples, variables))
    for j in range(1, variables):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    return x


def grid_precision(height, width, weight=0.24):
    """Each pixel depends on the four beside it."""
    rows, columns = (np.eye(n, k=1) + np.eye(n, k=-1) for n in (height, width))
    links = np.kron(rows, np.eye(width)) + np.kron(np.eye(height), columns)
    return np.eye(height * width) - weight * links


def draw(precision, samples, seed=0):
    noise = np.random.default_rng(seed).standard_normal((len(precision), samples))
    return np.linalg.solve(np.linalg.cholesky(precision).T, noise).T


def unit_rows(x):
    centred = (x - x.mean(axis=0)).T
    return centred / np.linalg.norm(centred, axis=1, keepdims=True)


def pairs(graph):
    return set(zip(graph.edges["source"], graph.edges["target"], strict=True))


def select(table, **options):
    return gd.select_graph(table, **{"replicates": 50, "seed": 0} | options)


def reduce(table, scratch, **options):
    """The design of the paper's plain method."""
    usual = {"transform": None, "missing": "drop", "within": None, "replicates": 20, "seed": 3}
    usual |= {"plain": True, "factors": 0, "subsamples": 0}
    warnings = WarningLog(quiet=True)
    return reduce_table(as_table(table, (), None, warnings), usual | options, scratch, warnings)


@contextmanager
def on_disk(block=1500, cached=8, products=400):
    with pytest.MonkeyPatch.context() as patch, dask.config.set({"gmrfdask.block-cells": block}):
        patch.setattr(_columns, "_MOST_CELLS_IN_MEMORY", 0)
        patch.setattr(_designs, "CACHED_VARIABLES", cached)
        patch.setattr(_tall, "_PRODUCTS_IN_A_PASS", products)
        yield


def assert_same(graph, other, atol=1e-8):
    assert len(graph.edges) > 0
    assert pairs(graph) == pairs(other)
    np.testing.assert_allclose(
        graph.edges["partial_correlation"], other.edges["partial_correlation"], atol=atol
    )
    degrees = (each.curves["degrees_of_freedom"] for each in (graph, other))
    np.testing.assert_allclose(*degrees, atol=1000 * atol)


def index_pairs(graph):
    return set(zip(graph.edges["source_index"], graph.edges["target_index"], strict=True))


def true_pairs(precision):
    return set(map(tuple, np.argwhere(np.triu(precision, 1)).tolist()))

import dask
import dask.array as da
import numpy as np
import pytest

import gmrfdask as gd
from gmrfdask.graphs import _stability
from gmrfdask.graphs.table import _subsamples
from tests.graphs.tables import chain, index_pairs, on_disk, select

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


def test_the_instability_is_that_of_its_definition():
    rng = np.random.default_rng(0)
    scores = rng.integers(0, 9, (7, 15)).astype(float)  # subsamples by pairs; 0 is never chosen
    keys = np.nonzero(scores)[1]
    penalties, found = _stability.instabilities(keys, scores[scores > 0], 7, 15)
    assert penalties.tolist() == list(range(8, 0, -1))
    shares = (scores >= penalties[:, None, None]).mean(axis=1)
    np.testing.assert_allclose(found, (2 * shares * (1 - shares)).mean(axis=1))


@pytest.mark.parametrize(("shape", "within"), [((60, 70), None), ((80, 12), None), ((80, 3, 4), 2)])
def test_stability_is_the_share_of_halves_that_find_the_edge(shape, within):
    x = chain(shape[0], np.prod(shape[1:]), 0.55).reshape(shape)
    options = {"criterion": "ebic", "within": within, "max_degree": 5, "plain": True}
    graph = select(x, subsamples=4, **options)
    draws = (_stability.generator(0, _stability._STREAM, number) for number in range(4))
    halves = [rng.choice(len(x), len(x) // 2, replace=False) for rng in draws]
    found = [index_pairs(select(x[rows], **options)) for rows in halves]
    ends = zip(graph.edges["source_index"], graph.edges["target_index"], strict=True)
    assert graph.edges["stability"].tolist() == [np.mean([e in f for f in found]) for e in ends]
    assert graph.edges["stability"].nunique() > 2
    with on_disk(block=600):
        there = select(x, subsamples=4, **options)
    assert there.edges["stability"].equals(graph.edges["stability"])


def test_stars_finds_a_chain_at_its_limit_of_instability(tmp_path):
    x = chain(400, 50, 0.5)
    graph = select(x, criterion="stars", subsamples=10, instability=0.02, max_degree=10)
    truth = {(j, j + 1) for j in range(49)}
    assert index_pairs(graph) >= truth
    assert len(graph.edges) < 58
    curve = graph.curves["instability"]
    chosen = curve["penalty"] >= graph.curves["chosen_penalty"]
    assert curve[chosen].max() <= 0.02 < curve[~chosen].max()
    assert (graph.edges["stability"][:45] == 1).all()
    graph.save(tmp_path / "g.zarr")
    assert gd.load(tmp_path / "g.zarr").plot().axes[2].get_ylabel() == "instability"
    graph.export(tmp_path / "g.graphml")
    assert '<data key="stability">1.0</data>' in (tmp_path / "g.graphml").read_text()


def test_stars_says_when_it_stops_among_strong_edges():
    with pytest.warns(gd.GmrfWarning, match="strong edges were still entering"):
        select(chain(40, 2, 0.9), criterion="stars", subsamples=5)


def test_a_stopped_run_does_only_the_subsamples_that_are_missing(tmp_path, monkeypatch):
    x, drawn, draw = np.exp(chain(100, 10)), [], _subsamples.Subsamples.draw

    def counted(*args):
        drawn.append(1)
        if len(drawn) == 5:
            raise KeyboardInterrupt
        return draw(*args)

    whole = select(x, subsamples=6)
    monkeypatch.setattr(_subsamples.Subsamples, "draw", counted)
    with dask.config.set(scheduler="sync"):
        with pytest.raises(KeyboardInterrupt), gd.checkpoint(tmp_path / "run"):
            select(x, subsamples=6)
        with gd.checkpoint(tmp_path / "run", resume=True):
            assert select(x, subsamples=6).edges.equals(whole.edges)
    assert len(drawn) == 5 + 1 + 3  # each run also draws one for the null


def test_subsamples_too_large_or_too_small_are_refused():
    with pytest.raises(gd.InputError, match="values in one task"):
        select(da.zeros((1000, 100_000)), subsamples=5)
    with pytest.raises(gd.InputError, match="at least 10 samples"):
        select(chain(6, 5), criterion="stars")

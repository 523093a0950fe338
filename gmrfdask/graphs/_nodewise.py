"""Hand the paths of the nodes, and those of pure noise, to Dask in batches."""

from functools import partial

import numpy as np

from gmrfdask.criteria._mallows import summarise_curves
from gmrfdask.engine._tasks import map_tasks
from gmrfdask.graphs._criteria import Arcs, Criterion, Null, arcs_at, join, scored_arcs
from gmrfdask.graphs._designs import Design
from gmrfdask.graphs._lasso import trace

_NULL_BATCH = 64
_MOST_TASKS = 1024


def simulate_null(design: Design, max_size: int, replicates: int, seed: int) -> Null:
    """Trace the paths of pure noise on the data's own variables."""
    size = min(_NULL_BATCH, design.batch_size)
    batches = [range(replicates)[start : start + size] for start in range(0, replicates, size)]
    parts = map_tasks(
        partial(_null_batch, max_size, seed), batches, label="Simulating the null", shared=[design]
    )
    totals, rss, scores = map(np.concatenate, zip(*parts, strict=True))
    # A path that has run out of variables explains no more.
    rss = np.minimum.accumulate(rss, axis=1)
    curve = summarise_curves(totals[:, None] * (1 - rss))
    candidates = design.candidates[design.candidates > 0].mean()
    return Null(curve.mean, curve.error, rss, np.sort(scores), candidates, design.freedom)


def choose_neighbours(design: Design, criterion: Criterion, max_size: int) -> Arcs:
    """Return the nodes' choices, node by node; for "fdr", all that they might choose."""
    batches = design.batches()
    step = -(-len(batches) // _MOST_TASKS)
    groups = [batches[start : start + step] for start in range(0, len(batches), step)]
    work = partial(_node_batches, max_size)
    arcs = join(map_tasks(work, groups, label="Tracing paths", shared=[design, criterion]))
    return arcs.take(np.argsort(arcs.node, kind="stable"))


def _null_batch(
    max_size: int, seed: int, numbers: range, design: Design
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    regressions, totals = design.null_regressions(seed, numbers)
    paths = trace(regressions, max_size)
    return totals, paths.rss, scored_arcs(paths, design.freedom).score


def _node_batches(
    max_size: int, batches: list[np.ndarray], design: Design, criterion: Criterion
) -> Arcs:
    found = []
    for nodes in batches:
        candidates = design.candidates[nodes]
        far_enough = partial(criterion.far_enough, candidates)
        paths = trace(design.regressions(nodes), max_size, far_enough)
        if criterion.name == "fdr":
            arcs = scored_arcs(paths, design.freedom)
        else:
            sizes = criterion.scores(paths.rss, candidates).argmin(axis=1)
            arcs = arcs_at(paths, sizes, design.freedom)
        found.append(arcs._replace(node=nodes[arcs.node]))
    return join(found)

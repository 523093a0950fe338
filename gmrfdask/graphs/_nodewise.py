"""Hand the paths of the nodes, and those of pure noise, to Dask in batches."""

from functools import partial

import numpy as np

from gmrfdask.criteria._mallows import summarise_curves
from gmrfdask.engine._tasks import map_tasks
from gmrfdask.graphs._criteria import (
    Criterion,
    Null,
    Selections,
    join,
    scored_selections,
    selections_at,
)
from gmrfdask.graphs._designs import Design
from gmrfdask.graphs._lasso import trace

_NULL_BATCH = 64  # so that the default 300 paths occupy several threads
_MOST_TASKS = 1024  # beyond this, small batches cost the scheduler more than they gain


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


def choose_neighbours(
    design: Design, criterion: Criterion, max_size: int, also_scored: bool = False
) -> tuple[Selections, Selections]:
    """Return the nodes' choices, node by node, and all that they might choose under "fdr".

    Under "fdr" the two are the same. Otherwise the second is empty, unless ``also_scored``.
    """
    batches = design.batches()
    step = -(-len(batches) // _MOST_TASKS)
    groups = [batches[start : start + step] for start in range(0, len(batches), step)]
    work = partial(_node_batches, max_size, also_scored)
    parts = map_tasks(work, groups, label="Tracing paths", shared=[design, criterion])
    chosen, scored = (join(list(each)) for each in zip(*parts, strict=True))
    chosen, scored = (each.take(np.argsort(each.node, kind="stable")) for each in (chosen, scored))
    return (scored if criterion.name == "fdr" else chosen), scored


def _null_batch(
    max_size: int, seed: int, numbers: range, design: Design
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    regressions, totals = design.null_regressions(seed, numbers)
    paths = trace(regressions, max_size)
    return totals, paths.rss, scored_selections(paths, design.freedom).score


def _node_batches(
    max_size: int,
    also_scored: bool,
    batches: list[np.ndarray],
    design: Design,
    criterion: Criterion,
) -> tuple[Selections, Selections]:
    none = Selections(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    chosen, scored = [none], [none]
    for nodes in batches:
        candidates = design.candidates[nodes]
        far_enough = partial(criterion.far_enough, candidates)
        paths = trace(design.regressions(nodes), max_size, far_enough)
        paths.rss[:] = criterion.null.deflated(paths.rss)
        if criterion.name != "fdr":
            sizes = criterion.scores(paths.rss, candidates).argmin(axis=1)
            found = selections_at(paths, sizes, design.freedom)
            chosen.append(found._replace(node=nodes[found.node]))
        if criterion.name == "fdr" or also_scored:
            least = 0.0 if criterion.name == "fdr" else criterion.threshold
            found = scored_selections(paths, design.freedom, least)
            scored.append(found._replace(node=nodes[found.node]))
    return join(chosen), join(scored)

"""Choose a Gaussian graphical model for a table."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._checks import number, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Dims, TableLike, TransformName
from gmrfdask.engine._replicates import generator, resolve_seed
from gmrfdask.engine._scratch import Scratch
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.graphs import _stability
from gmrfdask.graphs._criteria import CRITERIA, Criterion, Null
from gmrfdask.graphs._designs import DenseDesign, Design
from gmrfdask.graphs._lasso import trace
from gmrfdask.graphs._refits import pair_table, refit
from gmrfdask.graphs._result import COLLINEAR, Graph
from gmrfdask.graphs._search import Search
from gmrfdask.graphs.table._input import Table, as_table
from gmrfdask.graphs.table._reduction import Reduced, reduce_table
from gmrfdask.io._tables import as_names, listing
from gmrfdask.lattice._transforms import TRANSFORMS

_NOISE_POINTS = 100  # enough to draw a smooth curve
# A factor dominates if it has this share of the variance, and that of this many variables: more
# than a chain of correlation 0.9 gives to its first component.
_DOMINANT_SHARE, _DOMINANT_VARIABLES = 0.15, 20


def select_graph(
    table: TableLike,
    *,
    criterion: Literal["mirror", "gcv", "cp", "ebic", "fdr", "stars"] = "mirror",
    rule: Literal["and", "or"] = "and",
    level: float | None = None,
    gamma: float | None = None,
    max_degree: int = 30,
    replicates: int | None = None,
    within: float | None = None,
    transform: TransformName | Literal["rank"] | None = None,
    missing: Literal["impute", "drop", "mean"] | None = None,
    drop: Hashable | Iterable[Hashable] = (),
    dims: Dims | None = None,
    plain: bool = False,
    covariates: Hashable | Iterable[Hashable] = (),
    batches: Hashable | Iterable[Hashable] = (),
    factors: int = 0,
    subsamples: int | None = None,
    instability: float | None = None,
    seed: int | None = None,
) -> Graph:
    """Find which variables depend on each other, given all the rest.

    Each variable is regressed on the others along a lasso path. The path only orders the
    candidates: each set on it is refitted by least squares, and a criterion picks one. The cost of
    the search is measured by running it on pure noise (Jansen 2023, section 4).

    That noise is independent and Gaussian, so the table is first tested for skew and ties, a
    season, serial dependence, and samples of unequal spread, and corrected for those it has. The
    result's ``corrections`` and ``scale`` say what was done.

    Parameters
    ----------
    table : array, DataFrame or path
        A row for each sample and a column for each variable, or a (sample, y, x) stack whose
        pixels are the variables. NumPy, Dask, xarray and SciPy sparse arrays will do; a path goes
        to `open_table`. Columns of words or dates are labels, and are left out.
    criterion : {"mirror", "gcv", "cp", "ebic", "fdr", "stars"}
        Cp or GCV with simulated degrees of freedom; naive Cp; the extended BIC; as many edges as
        keep the expected share of false ones within ``level``; or as many as stay stable over
        subsamples (StARS: Liu, Roeder and Wasserman 2010).
    rule : {"and", "or"}
        Whether both ends must choose an edge, or one is enough.
    level : float, default 0.1
        For "fdr", the share of false edges to allow.
    gamma : float, default 0.5
        For "ebic", which charges ``log(samples) + 2 * gamma * log(candidates)`` a neighbour.
    max_degree : int
        The most neighbours that one variable may choose, up to 200. Half the number of samples
        is a limit too.
    replicates : int, optional
        Paths of pure noise to simulate. By default 300, or 1000 for "fdr"; more for thousands of
        variables.
    within : float, optional
        For a stack: a pixel's candidates are those within this many cells, from 1 to 20.
    transform : {"log", "log1p", "sqrt", "dB", "rank"}, optional
        Applied first. "rank" gives each variable the normal scores of its ranks (nonparanormal).
    missing : {"impute", "drop", "mean"}, optional
        Draw each missing value from a regression on other variables (the default); leave out the
        samples that have one (the default if ``plain``); or fill in the variable's mean. A
        variable that is missing in most samples is set aside first.
    drop : name or list of names
        Columns to leave out.
    dims : pair of names, optional
        The two lattice axes of a stack, if they are not the last two.
    plain : bool
        Use the paper's method as it is: correct nothing, and only warn of failed assumptions.
    covariates, batches : name or list of names
        Columns, labels or coordinates of the samples to regress out of every variable. A covariate
        of numbers gets a slope. Each value of a batch, or of a covariate of words, gets a mean.
    factors : int
        The number of leading principal components to take out.
    subsamples : int, optional
        Repeat the search on so many random halves of the samples, and give each edge the share of
        them that found it, its ``stability``. For "stars", the default is 20.
    instability : float, default 0.05
        For "stars", the chance allowed that two subsamples disagree on a pair of variables.
    seed : int, optional
        Fixes the simulated noise, the order of ties, imputed values and the subsamples.

    Returns
    -------
    Graph

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import gmrfdask as gd
    >>> walks = np.random.default_rng(0).standard_normal((300, 4)).cumsum(axis=1)
    >>> table = pd.DataFrame(walks, columns=list("abcd"))  # each column adds to the last
    >>> edges = gd.select_graph(table, seed=0).edges
    >>> sorted(edges["source"] + edges["target"])
    ['ab', 'bc', 'cd']
    """
    missing = missing or ("drop" if plain else "impute")
    if subsamples is None:
        subsamples = 20 if criterion == "stars" else 0  # as many as its authors' package takes
    elif subsamples or criterion == "stars":
        subsamples = whole_number("subsamples", subsamples, 2, 10_000)
    options: dict[str, Any] = {
        "criterion": one_of("criterion", criterion, CRITERIA),
        "rule": one_of("rule", rule, ("and", "or")),
        "level": number("level", 0.1 if level is None else level, above=0, below=1),
        "gamma": number("gamma", 0.5 if gamma is None else gamma, least=0),
        "max_degree": whole_number("max_degree", max_degree, 1, 200),
        "within": within if within is None else number("within", within, least=1, most=20),
        "transform": transform and one_of("transform", transform, [*TRANSFORMS, "rank"]),
        "missing": one_of("missing", missing, ("impute", "drop", "mean")),
        "drop": tuple(as_names(drop)),
        "plain": bool(plain),
        "covariates": tuple(as_names(covariates)),
        "batches": tuple(as_names(batches)),
        "factors": whole_number("factors", factors, 0, 100),
        "subsamples": subsamples,
        "instability": number(
            "instability", 0.05 if instability is None else instability, above=0, below=0.5
        ),
        "seed": resolve_seed(seed),
    }
    if replicates is not None:
        replicates = whole_number("replicates", replicates, 10, 100_000)
    warnings = WarningLog()
    owned = ("level", level, "fdr"), ("gamma", gamma, "ebic"), ("instability", instability, "stars")
    for name, given, owner in owned:
        if given is not None and criterion != owner:
            warnings.add(f'{name} was ignored: it applies only to the criterion "{owner}".')
    with Scratch() as scratch:
        terms = options["covariates"], options["batches"]
        data = as_table(table, options["drop"], dims, warnings, *terms)
        if factors and 2 * factors >= data.values.shape[1]:
            raise InputError(
                f"factors={factors} must be below half of {data.values.shape[1]:,} variables."
            )
        # The false edges of all variables hang on the tail of these paths, so many need more.
        least = 1000 if criterion == "fdr" else 300
        options["replicates"] = replicates or int(np.clip(data.values.shape[1] // 16, least, 4000))
        return _select(data, reduce_table(data, options, scratch, warnings), options, warnings)


def _select(data: Table, reduced: Reduced, options: dict[str, Any], warnings: WarningLog) -> Graph:
    design, nodes = reduced.design, len(reduced.used)
    if isinstance(design, DenseDesign):
        _warn_of_factors(design, options["factors"], warnings)
    search = Search.simulate(design, options, reduced.plan)
    rng, tally, max_size = generator(options["seed"], 1), None, search.max_size
    if reduced.subsamples:
        tally = _stability.resample(reduced.subsamples, search, options, warnings)
    if tally and options["criterion"] == "stars":
        choice = search.at_penalty(design, tally.penalty_for(design.freedom), rng)
    else:
        choice = search.run(design, rng)
    with one_blas_thread():
        fits = refit(design, choice.selections)
        pairs = pair_table(choice.selections, fits)
        pairs = pairs[pairs["ends"] >= (2 if options["rule"] == "and" else 1)]
        chosen = np.bincount(choice.selections.node, minlength=nodes)
        curves = _curves(design, choice.criterion, chosen, reduced.used)
    if tally:
        pairs = pairs.assign(stability=tally.shares(pairs["first"] * nodes + pairs["second"]))
        curves = curves.merge(tally.curve(design.freedom))

    false = choice.false_edges
    at_limit = (chosen >= max_size) & (chosen < design.candidates)
    _warn_of_fits(
        data, reduced.used[at_limit], reduced.used[fits.left < COLLINEAR], max_size, warnings
    )
    if options["criterion"] == "stars" and pairs.empty:
        warnings.add(
            "StARS kept no edge. Among few variables, even true edges can exceed its limit on "
            'instability: raise --instability (instability=), or use the criterion "fdr".'
        )
    if false > max(len(pairs) / 2, 1):
        warnings.add(
            f"About {false:,.0f} of the {len(pairs):,} edges are expected to be false. "
            'The criterion "fdr" holds their share to a level.'
        )
    variables = _variable_table(data, reduced, pairs, fits.left)
    return Graph(
        edges=_edge_table(pairs, reduced.used, variables["name"]),
        variables=variables,
        false_edges=false,
        samples=reduced.samples,
        label_columns=data.labels,
        curves=curves,
        noise_edges=_noise_edges(search.null, nodes),
        corrections=reduced.plan.remedies | choice.remedies,
        fdr_edges=choice.fdr_edges,
        options=options,
        warnings=warnings.messages,
    )


def _warn_of_factors(design: DenseDesign, removed: int, warnings: WarningLog) -> None:
    count = len(design.candidates)
    # Without k factors, variables correlate by about sqrt(k) / p, which many samples can show.
    if removed * design.freedom > count**2:
        warnings.add(
            f"Taking factors out of only {count:,} variables makes them depend on each other, and "
            "can add false edges. Give the factors as covariates, if you can measure them."
        )
    if count < 1.5 * _DOMINANT_VARIABLES:
        return
    some = np.linspace(0, count - 1, min(count, 200)).astype(int)  # enough for a share
    with one_blas_thread():
        largest = np.linalg.eigvalsh(design.among(some[None])[0])[-1]
    of_noise = (1 + np.sqrt(len(some) / design.freedom)) ** 2  # Marchenko and Pastur's edge
    if largest > max(_DOMINANT_SHARE * len(some), _DOMINANT_VARIABLES, 2 * of_noise):
        warnings.add(
            f"One common factor has about {largest / len(some):.0%} of the variance, and can join "
            "variables that only share it. To see the graph without it, use "
            f"--factors {removed + 1} (factors=), or name its cause with --batch or --covariate."
        )


def _warn_of_fits(
    table: Table, at_limit: np.ndarray, exact: np.ndarray, max_size: int, warnings: WarningLog
) -> None:
    if at_limit.size:
        warnings.add(
            f"Some variables chose {max_size} neighbours, the most allowed, and may have more: "
            f"{listing(table.names(at_limit))}. Raise --max-degree (up to half the samples), "
            "or use a stricter criterion."
        )
    if exact.size:
        warnings.add(
            "Some variables are exact linear combinations of others, as totals and shares are: "
            f"{listing(table.names(exact))}. Drop one of each such group."
        )


def _variable_table(
    table: Table, reduced: Reduced, pairs: pd.DataFrame, left: np.ndarray
) -> pd.DataFrame:
    count, used = len(reduced.status), reduced.used
    explained = np.zeros(count)
    explained[used] = 1 - left
    columns = {
        "name": table.names(range(count)),
        "status": reduced.status.astype(str),
        "degree": np.bincount(used[np.r_[pairs["first"], pairs["second"]]], minlength=count),
        "explained": explained,
        "mean": reduced.mean,
        "variance": reduced.variance,
    }
    if table.frame is not None:
        columns["y"], columns["x"] = np.divmod(np.arange(count), table.frame[1])
    return pd.DataFrame(columns)


def _edge_table(pairs: pd.DataFrame, used: np.ndarray, names: pd.Series) -> pd.DataFrame:
    # Rounding keeps the order of equally strong edges from depending on the last digit.
    strength = pairs["partial_correlation"].abs().round(9).to_numpy()
    pairs = pairs.iloc[np.argsort(-strength, kind="stable")]
    source, target = used[pairs["first"]], used[pairs["second"]]
    columns = {
        "source": names.array[source],
        "target": names.array[target],
        "partial_correlation": pairs["partial_correlation"].to_numpy(),
        "correlation": pairs["correlation"].to_numpy(),
        "source_index": source,
        "target_index": target,
    }
    if "stability" in pairs:
        columns["stability"] = pairs["stability"].to_numpy()
    return pd.DataFrame(columns)


def _curves(
    design: Design, criterion: Criterion, chosen: np.ndarray, used: np.ndarray
) -> xr.Dataset:
    """The simulated degrees of freedom, and whole curves for a typical and a well-joined node."""
    order = np.argsort(chosen, kind="stable")
    nodes = np.unique(order[[len(order) // 2, -1]])
    null = criterion.null
    rss = null.deflated(trace(design.regressions(nodes), len(null.degrees) - 1).rss)
    if not np.isfinite(criterion.threshold):
        criterion = replace(criterion, threshold=null.threshold(passing=0))
    score, naive = (
        np.where(np.isfinite(rss), each.scores(rss, design.candidates[nodes]), np.nan)
        for each in (criterion, replace(criterion, name="cp"))
    )
    return xr.Dataset(
        {
            "degrees_of_freedom": ("size", null.degrees),
            "monte_carlo_error": ("size", null.degrees_error),
            "score": (("variable", "size"), score),
            "naive_cp": (("variable", "size"), naive),
            "chosen": ("variable", chosen[nodes]),
        },
        {"size": np.arange(rss.shape[1]), "variable": used[nodes]},
    )


def _noise_edges(null: Null, nodes: int) -> pd.DataFrame:
    """How large the first, second, ... edge would be among as many independent variables."""
    scores = null.scores[::-1] * null.inflation
    places = np.unique(np.geomspace(1, max(len(scores), 1), _NOISE_POINTS).astype(int))
    places = places[places <= len(scores)]
    columns = {
        "rank": places * nodes / (2 * null.replicates),
        "partial_correlation": np.sqrt(-np.expm1(-scores[places - 1] / null.freedom)),
    }
    return pd.DataFrame(columns)

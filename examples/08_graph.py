"""
Find a graph
============

Find which variables depend on each other directly, and which only through others.
"""

import numpy as np
import pandas as pd

import gmrfdask as gd

# Each gauge follows the one upstream, so all are correlated but only neighbours are linked.
flow = np.random.default_rng(0).standard_normal((300, 40))
for gauge in range(1, 40):
    flow[:, gauge] += 0.8 * flow[:, gauge - 1]
# Flows are skewed. The graph notices, and its summary says what it did about that.
table = pd.DataFrame(np.exp(flow), columns=[f"gauge {number}" for number in range(40)])

graph = gd.select_graph(table, subsamples=10, seed=0)
print(graph)
print(f"The precision of {graph.scale}:")
print(graph.precision[:4, :4].toarray().round(2))
graph.export("gauges.graphml", overwrite=True)
graph.plot().savefig("gauges.png")

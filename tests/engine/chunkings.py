"""A Hypothesis strategy for uneven chunkings."""

import numpy as np
from hypothesis import strategies as st


def ragged(shape, most_cuts=4):
    def sizes(length):
        cuts = st.sets(st.integers(0, length), max_size=most_cuts)
        return cuts.map(lambda at: tuple(np.diff(sorted(at | {0, length})).tolist()))

    return st.tuples(*map(sizes, shape))

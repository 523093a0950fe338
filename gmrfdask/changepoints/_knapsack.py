"""The heaviest subtree of every size, by dynamic programming on a binary tree.

Nodes are numbered in preorder, so a backward sweep meets children before their parent and
nothing recurses. ``left`` and ``right`` hold child numbers, or -1. A node that is not ``counted``
only groups its two children: it is free, and lets any forest be written as one binary tree.
"""

import numpy as np

from gmrfdask._kernels import kernel

NO_NODE = -1


@kernel()
def binary_form(
    children: np.ndarray, first_child: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ``left``, ``right`` and the forest's node behind each binary node (-1 for a group).

    ``children`` lists the roots, then the children of node 0, of node 1, and so on; those of node
    ``i`` begin at ``first_child[i]``. Siblings are halved rather than chained, which keeps the
    choices of a node with m children at m log m. Nodes on a cycle are never reached.
    """
    most = 2 * children.size
    left, right = np.full(most, NO_NODE, np.int32), np.full(most, NO_NODE, np.int32)
    origin = np.full(most, NO_NODE, np.int32)
    pending = [(np.int64(0), first_child[0], np.int64(NO_NODE))]
    node = 0
    while pending:
        low, high, right_child_of = pending.pop()
        if right_child_of != NO_NODE:
            right[right_child_of] = node
        if high - low == 1:
            origin[node] = children[low]
            low, high = first_child[origin[node]], first_child[origin[node] + 1]
        middle = (low + high + 1) // 2
        if high > middle:
            pending.append((middle, high, np.int64(node)))
        if middle > low:
            left[node] = node + 1
            pending.append((low, middle, np.int64(NO_NODE)))
        node += 1
    return left[:node], right[:node], origin[:node]


@kernel()
def choice_offsets(
    left: np.ndarray, right: np.ndarray, counted: np.ndarray, largest: int
) -> np.ndarray:
    """Return where each node's choices begin; the last entry is the number of choices."""
    size = np.zeros(left.size + 1, np.int64)  # the extra entry answers for NO_NODE
    for node in range(left.size - 1, -1, -1):
        size[node] = size[left[node]] + size[right[node]] + counted[node]
    offsets = np.zeros(left.size + 1, np.int64)
    for node in range(left.size):
        offsets[node + 1] = offsets[node]
        if left[node] != NO_NODE and right[node] != NO_NODE:
            offsets[node + 1] += min(size[node], largest) - counted[node] + 1
    return offsets


@kernel()
def best_masses(
    left: np.ndarray,
    right: np.ndarray,
    counted: np.ndarray,
    mass: np.ndarray,
    largest: int,
    choices: np.ndarray,
) -> np.ndarray:
    """Return the greatest mass of a subtree of 0, 1, ... ``largest`` nodes.

    Unless ``choices`` is empty it is filled, as ``choice_offsets`` lays it out, with the number of
    nodes that each best subtree takes from the left child.
    """
    # Finished tables wait on a stack, the left child's above the right child's.
    tables = np.empty(2 * left.size + 2)
    begins = np.zeros(left.size + 2, np.int64)
    waiting, choices_end = 0, choices.size
    merged = np.empty(largest + 1)
    for node in range(left.size - 1, -1, -1):
        own = 1 if counted[node] else 0
        branches = (left[node] != NO_NODE) + (right[node] != NO_NODE)
        waiting -= branches
        begin, middle, end = begins[waiting], begins[waiting + 1], begins[waiting + branches]
        if branches == 0:
            length = min(1, largest + 1 - own)
            merged[0] = 0.0
        elif branches == 1:
            length = min(end - begin, largest + 1 - own)
            for k in range(length):
                merged[k] = tables[begin + k]
        else:
            length = min(end - begin - 1, largest + 1 - own)
            if choices.size:
                choices_end -= length
                chosen = choices[choices_end : choices_end + length]
                _merge_and_record(tables[middle:end], tables[begin:middle], merged[:length], chosen)
            else:
                _merge(tables[middle:end], tables[begin:middle], merged[:length])
        tables[begin] = 0.0
        for k in range(length):
            tables[begin + own + k] = merged[k] + mass[node]
        waiting += 1
        begins[waiting] = begin + own + length
    return tables[: begins[1]].copy()


@kernel()
def _merge(first: np.ndarray, second: np.ndarray, merged: np.ndarray) -> None:
    short, long = (first, second) if first.size < second.size else (second, first)
    merged[:] = -np.inf
    for i in range(min(short.size, merged.size)):
        # A slice spares the test for negative indices, so that the loop vectorises.
        shifted, gain = merged[i:], short[i]
        for j in range(min(long.size, shifted.size)):
            shifted[j] = max(shifted[j], gain + long[j])


@kernel()
def _merge_and_record(
    first: np.ndarray, second: np.ndarray, merged: np.ndarray, from_first: np.ndarray
) -> None:
    merged[:] = -np.inf
    for i in range(min(first.size, merged.size)):
        for j in range(min(second.size, merged.size - i)):
            if first[i] + second[j] >= merged[i + j]:
                merged[i + j] = first[i] + second[j]
                from_first[i + j] = i


@kernel()
def backtrack(
    left: np.ndarray,
    right: np.ndarray,
    counted: np.ndarray,
    offsets: np.ndarray,
    choices: np.ndarray,
    size: int,
) -> np.ndarray:
    """Return a mask of the nodes in the best subtree of ``size`` nodes."""
    selected = np.zeros(left.size, np.bool_)
    quota = np.zeros(left.size + 1, np.int64)  # the extra entry absorbs writes to NO_NODE
    quota[0] = size
    for node in range(left.size):
        if quota[node] == 0:
            continue
        selected[node] = counted[node]
        rest = quota[node] - counted[node]
        if left[node] != NO_NODE and right[node] != NO_NODE:
            quota[left[node]] = choices[offsets[node] + rest]
            quota[right[node]] = rest - quota[left[node]]
        else:
            quota[max(left[node], right[node])] = rest
    return selected


@kernel()
def pruned_size(left: np.ndarray, right: np.ndarray, mass: np.ndarray, price: float) -> int:
    """Return the size of the subtree with the most mass after paying ``price`` for each node."""
    profit, size = np.zeros(left.size + 1), np.zeros(left.size + 1, np.int64)
    for node in range(left.size - 1, -1, -1):
        gain = mass[node] - price + profit[left[node]] + profit[right[node]]
        if gain > 0:
            profit[node], size[node] = gain, 1 + size[left[node]] + size[right[node]]
    return size[0]

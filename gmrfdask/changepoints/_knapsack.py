"""The heaviest subtree of every size, by dynamic programming on a binary tree.

Nodes are numbered in preorder, so a backward sweep meets children before their parent and
nothing recurses. ``left`` and ``right`` hold child numbers, or -1. A node that is not ``counted``
only groups its two children: it is free, and lets any forest be written as one binary tree.
"""

from typing import NamedTuple

import numpy as np

from gmrfdask._kernels import kernel

NO_NODE = -1


class Trees(NamedTuple):
    """One binary tree a row, of which only the first ``nodes`` entries are looked at."""

    nodes: np.ndarray
    left: np.ndarray
    right: np.ndarray
    counted: np.ndarray  # one row, for all trees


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


def choice_offsets(trees: Trees, largest: np.ndarray) -> tuple[np.ndarray, int]:
    """Return where each node's choices begin, and the number of choices."""
    offsets, sizes = np.empty(trees.left.shape, np.int64), _per_node(trees, np.int64)
    return offsets, _lay_out(*trees, largest, sizes, offsets)


def best_masses(
    trees: Trees,
    mass: np.ndarray,
    largest: np.ndarray,
    offsets: np.ndarray | None = None,
    choices: np.ndarray | None = None,
) -> np.ndarray:
    """Return each tree's greatest mass in 0, 1, ... ``largest`` nodes, or as many as it has.

    Any ``choices`` are filled, as ``choice_offsets`` lays them out, with the number of nodes that
    each best subtree takes from the left child.
    """
    if offsets is None or choices is None:
        offsets, choices = np.empty((0, 0), np.int64), np.empty(0, np.int32)
    best, width = np.zeros((largest.size, largest.max() + 1)), mass.shape[1]
    stack = np.empty(2 * width + 2), np.zeros(width + 2, np.int64)
    _fill(*trees, mass, largest, offsets, choices, *stack, best)
    return best


def backtrack(
    trees: Trees, offsets: np.ndarray, choices: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return a mask of the nodes in each tree's best subtree of its size."""
    selected = np.zeros(trees.left.shape, bool)
    _backtrack(*trees, offsets, choices, sizes, _per_node(trees, np.int64), selected)
    return selected


def pruned_size(trees: Trees, mass: np.ndarray, price: float) -> int:
    """Return the size of the first tree's subtree with most mass, less ``price`` for each node."""
    sizes, nodes = _per_node(trees, np.int64), trees.nodes[0]
    _prune(trees.left[0, :nodes], trees.right[0], mass[0] - price, _per_node(trees, float), sizes)
    return int(sizes[0])


def _per_node(trees: Trees, dtype: type) -> np.ndarray:
    return np.zeros(trees.left.shape[1] + 1, dtype)  # the extra entry answers for NO_NODE


@kernel()
def _lay_out(
    nodes: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    counted: np.ndarray,
    largest: np.ndarray,
    size: np.ndarray,
    offsets: np.ndarray,
) -> int:
    total = 0
    for r in range(nodes.size):
        for node in range(nodes[r] - 1, -1, -1):
            size[node] = size[left[r, node]] + size[right[r, node]] + counted[node]
            offsets[r, node] = total
            if left[r, node] != NO_NODE and right[r, node] != NO_NODE:
                total += min(size[node], largest[r]) - counted[node] + 1
    return total


@kernel()
def _fill(
    nodes: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    counted: np.ndarray,
    mass: np.ndarray,
    largest: np.ndarray,
    offsets: np.ndarray,
    choices: np.ndarray,
    tables: np.ndarray,
    begins: np.ndarray,
    best: np.ndarray,
) -> None:
    # Finished tables wait on a stack, the left child's above the right child's. Unsigned indices
    # spare the test for negative ones, so that the loops vectorise.
    for r in range(nodes.size):
        merged, waiting = best[r], 0
        for node in range(nodes[r] - 1, -1, -1):
            own = 1 if counted[node] else 0
            branches = (left[r, node] != NO_NODE) + (right[r, node] != NO_NODE)
            waiting -= branches
            begin, middle, end = begins[waiting], begins[waiting + 1], begins[waiting + branches]
            length = min(end - begin + 1 - branches, largest[r] + 1 - own)
            if branches == 1:
                for k in range(length):
                    merged[np.uint64(k)] = tables[np.uint64(begin + k)]
            else:
                empty = -np.inf if branches else 0.0
                for k in range(length):
                    merged[np.uint64(k)] = empty
            if branches == 2 and choices.size:
                for i in range(min(end - middle, length)):
                    for j in range(min(middle - begin, length - i)):
                        if tables[middle + i] + tables[begin + j] >= merged[i + j]:
                            merged[i + j] = tables[middle + i] + tables[begin + j]
                            choices[offsets[r, node] + i + j] = i
            elif branches == 2:
                short, shorter, long = begin, middle - begin, middle
                if end - middle < shorter:
                    short, shorter, long = middle, end - middle, begin
                for i in range(min(shorter, length)):
                    gain = tables[short + i]
                    for j in range(min(end - begin - shorter, length - i)):
                        new, old = gain + tables[np.uint64(long + j)], merged[np.uint64(i + j)]
                        merged[np.uint64(i + j)] = new if new > old else old
            tables[begin], gain = 0.0, mass[r, node]
            for k in range(length):
                tables[np.uint64(begin + own + k)] = merged[np.uint64(k)] + gain
            waiting += 1
            begins[waiting] = begin + own + length
        for k in range(merged.size if nodes[r] else 0):
            merged[k] = tables[min(k, begins[1] - 1)]


@kernel()
def _backtrack(
    nodes: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    counted: np.ndarray,
    offsets: np.ndarray,
    choices: np.ndarray,
    sizes: np.ndarray,
    quota: np.ndarray,
    selected: np.ndarray,
) -> None:
    for r in range(nodes.size):
        quota[0] = sizes[r]
        for node in range(nodes[r]):
            rest = first = 0
            if quota[node]:
                selected[r, node] = counted[node]
                rest = quota[node] - counted[node]
                if right[r, node] == NO_NODE:
                    first = rest
                elif left[r, node] != NO_NODE:
                    first = choices[offsets[r, node] + rest]
            quota[left[r, node]], quota[right[r, node]] = first, rest - first


@kernel()
def _prune(
    left: np.ndarray, right: np.ndarray, net: np.ndarray, profit: np.ndarray, size: np.ndarray
) -> None:
    for node in range(left.size - 1, -1, -1):
        gain = net[node] + profit[left[node]] + profit[right[node]]
        if gain > 0:
            profit[node], size[node] = gain, 1 + size[left[node]] + size[right[node]]

"""Clusters of a map as its threshold falls, by union-find: each entry and each pair is met once."""

import numpy as np
from torch import Tensor

from tensorreg.kernels.cpu.jit import kernel, spread


@kernel
def _root(vertex: int, parents: np.ndarray, scores: np.ndarray) -> int:
    """A vertex's score is the sum of `scores` on its way to the root, which halving the way preserves."""
    while parents[vertex] != vertex:
        parent = parents[vertex]
        if parents[parent] != parent:
            scores[vertex] += scores[parent]
            parents[vertex] = parents[parent]
        vertex = parents[vertex]
    return vertex


@kernel
def _descending(levels: np.ndarray, top: int) -> np.ndarray:
    """The entries of positive level, the highest first, by a counting sort."""
    starts = np.zeros(top + 2, np.int64)
    for level in levels:
        if level > 0:
            starts[top - level + 1] += 1
    starts = np.cumsum(starts)
    order = np.empty(starts[-1], np.int64)
    for entry in range(len(levels)):
        if levels[entry] > 0:
            order[starts[top - levels[entry]]] = entry
            starts[top - levels[entry]] += 1
    return order


@kernel
def _grow(
    start: int,
    stop: int,
    levels: np.ndarray,
    offsets: np.ndarray,
    others: np.ndarray,
    totals: np.ndarray,
    enhanced: np.ndarray,
    roots: np.ndarray,
) -> None:
    count = levels.shape[1]
    vertices = len(offsets) - 1
    for member in range(start, stop):
        parents = np.arange(vertices)
        sizes = np.zeros(vertices)
        scores = np.zeros(vertices)
        since = np.zeros(vertices, np.int64)  # the level from which a root's cluster has had its size
        order = _descending(levels[member], len(totals) - 1)
        for entry in order:
            level = levels[member, entry]
            sizes[entry] = 1
            since[entry] = level
            root = entry
            for other in others[offsets[entry] : offsets[entry + 1]]:
                if other < count and since[other] == 0:
                    continue
                joined = _root(other, parents, scores)
                if joined == root:
                    continue
                for each in (root, joined):
                    scores[each] += np.sqrt(sizes[each]) * (totals[since[each]] - totals[level])
                    since[each] = level
                if sizes[joined] > sizes[root]:
                    root, joined = joined, root
                parents[joined] = root
                scores[joined] -= scores[root]
                sizes[root] += sizes[joined]
        for entry in order:
            root = _root(entry, parents, scores)
            roots[member, entry] = root
            total = scores[root] + np.sqrt(sizes[root]) * totals[since[root]]
            vertex = entry
            while vertex != root:
                total += scores[vertex]
                vertex = parents[vertex]
            enhanced[member, entry] = total


def grow(
    levels: Tensor,
    offsets: np.ndarray,
    others: np.ndarray,
    totals: np.ndarray,
    enhanced: Tensor,
    roots: Tensor,
) -> None:
    spread(_grow, len(levels), 10 * len(others), levels, offsets, others, totals, enhanced, roots)

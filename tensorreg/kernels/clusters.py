"""The connected clusters of a batch of maps, at every threshold at once."""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from itertools import pairwise

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from tensorreg.runtime.transfer import fetch, send


@dataclass(frozen=True, eq=False)
class Graph:
    """The first `entries` vertices are those of a map. The others are hubs.

    A hub joins its neighbours at every threshold, and adds nothing to a cluster's size. So the p² edges of a
    connectome need 2p² pairs with their nodes, and not p³ with each other.
    """

    pairs: np.ndarray  # (2, number of pairs)
    entries: int
    vertices: int

    @cached_property
    def lists(self) -> scipy.sparse.csr_array:
        """Each vertex's neighbours, as a row."""
        both = np.hstack([self.pairs, self.pairs[::-1]])
        return scipy.sparse.csr_array((np.ones(both.shape[1], bool), tuple(both)), (self.vertices,) * 2)


def grow_clusters(levels: Tensor, graph: Graph, weights: np.ndarray) -> tuple[Tensor, Tensor]:
    """For maps of whole `levels` (B, entries), from 0 to len(weights), each entry's enhancement and cluster.

    The enhancement sums weights[k − 1]·√(the size of the entry's cluster among the levels of at least k) over
    k from 1 to the entry's level. A cluster at level 1 is named by one of its entries. Level 0 gets 0 twice.
    """
    totals = np.append(0.0, np.cumsum(weights))
    if not levels.is_cpu:
        return _grow_in_parallel(levels, graph, totals)
    enhanced = levels.new_zeros(levels.shape, dtype=torch.float64)
    roots = torch.zeros_like(levels)
    offsets = graph.lists.indptr.astype(np.int64)
    others = graph.lists.indices.astype(np.int64)
    grow = import_module("tensorreg.kernels.cpu.clusters").grow  # Numba is slow to import
    grow(levels.contiguous(), offsets, others, totals, enhanced, roots)
    return enhanced, roots


def _grow_in_parallel(levels: Tensor, graph: Graph, totals: np.ndarray) -> tuple[Tensor, Tensor]:
    """Level by level from the top, with all the maps and all the pairs in each step."""
    left, right = send(graph.pairs, levels.device, torch.int64)
    padded = torch.nn.functional.pad(levels, (0, graph.vertices - graph.entries), value=len(totals))
    pair_levels = torch.minimum(padded[:, left], padded[:, right])
    parents = torch.arange(graph.vertices, device=levels.device).repeat(len(levels), 1)
    enhanced = levels.new_zeros(levels.shape, dtype=torch.float64)
    [present] = fetch(levels.unique())
    present = np.union1d(present, [0])[::-1].tolist()
    for level, below in pairwise(present):
        parents = _joined(parents, left, right, pair_levels >= level)
        roots = parents[:, : graph.entries]
        inside = (levels >= level).double()
        sizes = inside.new_zeros(parents.shape).scatter_add_(1, roots, inside)
        enhanced += inside * sizes.gather(1, roots).sqrt_() * float(totals[level] - totals[below])
    return enhanced, parents[:, : graph.entries] * (levels > 0)


def _joined(parents: Tensor, left: Tensor, right: Tensor, is_joined: Tensor) -> Tensor:
    """Hook each root to the least root that it is joined to, and point every vertex at its new root."""
    while True:
        first = parents[:, left]
        second = torch.where(is_joined, parents[:, right], first)
        if torch.equal(first, second):
            return parents
        parents = parents.scatter_reduce(
            1, torch.maximum(first, second), torch.minimum(first, second), "amin"
        )
        while not torch.equal(grandparents := parents.gather(1, parents), parents):
            parents = grandparents.gather(1, grandparents)

"""How much an entry's neighbours support it, in the data and in each permutation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from tensorreg.inference.clusters.neighbours import Neighbours
from tensorreg.inference.permuting.columns import Columns, as_statistic
from tensorreg.kernels.clusters import grow_clusters
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.progress import track
from tensorreg.runtime.transfer import fetch, send

# Smith and Nichols (2009) sum √extent · height² over heights that are 0.1 apart. A t above 100 counts as 100.
_STEP = 0.1
_WEIGHTS = _STEP * np.square(_STEP * np.arange(1, 1001))
_BYTES_PER_VERTEX = 128  # of one map's working arrays
_BYTES_PER_PAIR = 96  # of those on a GPU


@dataclass(frozen=True, eq=False)
class Support:
    """Of the entries of a graph, in the data."""

    scores: np.ndarray  # each one's enhancement, or the mass of its cluster
    roots: np.ndarray  # what names its cluster above the threshold, or −1
    null_maxima: np.ndarray


def critical_value(threshold: float, freedom: int, width: int) -> float:
    """The size of t, or the F, whose p-value is `threshold`."""
    return float(
        stats.t.isf(threshold / 2, freedom) if width == 1 else stats.f.isf(threshold, width, freedom)
    )


def support(columns: Columns, neighbours: Neighbours, critical: float | None) -> Support:
    """The mass of the clusters above a `critical` statistic, or without one the enhancement."""
    observed = None
    maxima = []
    for statistics in _maps(columns, neighbours):
        # Entries of opposite signs are never in one cluster.
        sides = torch.cat([statistics, -statistics]).clamp_(min=0) if columns.test.width == 1 else statistics
        if critical is None:
            heights = sides if columns.test.width == 1 else sides.sqrt()
            levels = (heights / _STEP).clamp_(max=len(_WEIGHTS)).long()
            scores, roots = grow_clusters(levels, neighbours.graph, _WEIGHTS)
        else:
            levels = (sides > critical).long()
            roots = grow_clusters(levels, neighbours.graph, np.ones(1))[1]
            masses = sides.new_zeros(len(sides), neighbours.graph.vertices).scatter_add_(
                1, roots, sides * levels
            )
            scores = masses.gather(1, roots) * levels
        by_side = (-1, *statistics.shape)
        scores = scores.view(by_side).amax(0)
        maxima.append(scores.amax(1))
        if observed is None:
            observed = fetch(scores[0], torch.where(levels > 0, roots, -1).view(by_side)[:, 0])
    assert observed is not None
    return Support(observed[0], observed[1].max(0), fetch(torch.cat(maxima))[0][1:])


def clusters_among(chosen: np.ndarray, statistics: np.ndarray, neighbours: Neighbours) -> np.ndarray:
    """What names the cluster of each `chosen` entry, and −1 for the others."""
    levels = np.stack([chosen & (statistics > 0), chosen & (statistics < 0)])
    roots = grow_clusters(torch.from_numpy(levels).long(), neighbours.graph, np.ones(1))[1].numpy()
    return np.where(levels, roots, -1).max(0)


def _maps(columns: Columns, neighbours: Neighbours) -> Iterator[Tensor]:
    """The statistics of the graph's entries, (B, entries), for the data and then the permutations."""
    test = columns.test
    graph = neighbours.graph
    like = columns.like
    positions = send(np.searchsorted(np.flatnonzero(columns.varies), neighbours.entries), like.device)
    each = test.width * _BYTES_PER_VERTEX * max(graph.vertices, int(columns.varies.sum()))
    each += 0 if like.is_cpu else _BYTES_PER_PAIR * graph.pairs.shape[1]
    for table in test.tables(like):
        by_member = table.view(-1, test.width, table.shape[1])
        for run in track(batches(len(by_member), each, budget(like.device) // 2), "Permutations"):
            products = torch.cat([by_member[run] @ block for block in columns.varying()], 2)[
                ..., positions
            ].double()
            correlations = products[:, 0] if test.width == 1 else products.square().sum(1).sqrt()
            yield as_statistic(correlations, test)

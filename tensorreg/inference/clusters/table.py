"""The table of clusters: how large each is, where it peaks, what it spans, and its p-value."""

import numpy as np
import pandas as pd

from tensorreg.inference.clusters.neighbours import NODES, ORDERED, Layout, Neighbours
from tensorreg.inference.permuting.regions import Regions
from tensorreg.labels.labels import mode_positions
from tensorreg.labels.names import listing

_MOST_NAMED = 40  # channels or nodes of one cluster
_MOST_REGIONS = 4


def cluster_table(
    roots: np.ndarray,
    statistics: np.ndarray,
    pvalues: np.ndarray,
    neighbours: Neighbours,
    atlas: Regions | None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each cluster, the surest first, and each entry's cluster from 1, or 0.

    The three vectors are of the entries of the graph.
    """
    inside = np.flatnonzero(roots >= 0)
    inside = inside[np.lexsort((-np.abs(statistics[inside]), roots[inside]))]
    members = np.split(inside, np.flatnonzero(np.diff(roots[inside])) + 1) if len(inside) else []
    members.sort(key=lambda cluster: (pvalues[cluster].min(), -np.abs(statistics[cluster]).sum()))
    membership = np.zeros(len(roots), int)
    for number, cluster in enumerate(members, 1):
        membership[cluster] = number
    peaks = np.array([cluster[0] for cluster in members], int)
    table = pd.DataFrame(
        {
            "cluster": np.arange(1, len(members) + 1),
            "size": np.array([len(cluster) for cluster in members], int),
            "mass": np.array([statistics[cluster].sum() for cluster in members], float),
            "peak": statistics[peaks],
            "pvalue": np.array([pvalues[cluster].min() for cluster in members], float),
        }
    )
    places = [neighbours.entries[cluster] for cluster in members]
    table = table.assign(**_places(places, neighbours))
    if atlas is not None:
        table["regions"] = [_regions(atlas, flat) for flat in places]
    return table, neighbours.spread(membership, 0)


def _places(clusters: list[np.ndarray], neighbours: Neighbours) -> dict[str, np.ndarray | list[str]]:
    """Each cluster lists its flat positions from the peak down."""
    layout = neighbours.layout
    indices = [np.array(np.unravel_index(flat, layout.shape)) for flat in clusters]
    peaks = np.array([index[:, 0] for index in indices], int).reshape(-1, len(layout.shape))
    columns: dict[str, np.ndarray | list[str]] = {}
    if layout.is_scan:
        columns |= _in_millimetres(peaks[:, :3], [index[:3] for index in indices], layout)
    for mode in range(3 * layout.is_scan, len(layout.shape)):
        name = layout.names[mode]
        texts = layout.texts(mode)
        kind = neighbours.kinds[mode]
        columns[f"peak_{name}"] = texts[peaks[:, mode]]
        if kind == ORDERED:
            positions = mode_positions(layout.labels[mode])
            ranks = np.arange(len(texts)) if positions is None else positions
            columns[f"span_{name}"] = [_stretch(texts, ranks, index[mode]) for index in indices]
        elif kind and kind != NODES:
            columns[f"span_{name}"] = [_commonest(texts[index[mode]]) for index in indices]
    if nodes := neighbours.nodes:
        columns["span_nodes"] = [
            _commonest(layout.texts(nodes[0])[index[nodes].T.ravel()]) for index in indices
        ]
    return columns


def _in_millimetres(peaks: np.ndarray, blocks: list[np.ndarray], layout: Layout) -> dict[str, np.ndarray]:
    """A block of voxels lies at its middle. Those at the far edges may be smaller."""
    affine = np.array(layout.space["affine"])
    steps = np.array(layout.space["downsample"][:3])
    voxels = np.array(layout.space["shape"][:3])

    def widths(index: np.ndarray) -> np.ndarray:
        return np.minimum(steps, voxels - index * steps)

    places = (peaks * steps + (widths(peaks) - 1) / 2) @ affine[:3, :3].T + affine[:3, 3]
    counts = np.array([widths(np.unique(index.T, axis=0)).prod(1).sum() for index in blocks])
    return {**dict(zip("xyz", places.T)), "volume": counts * abs(np.linalg.det(affine[:3, :3]))}


def _stretch(texts: np.ndarray, ranks: np.ndarray, index: np.ndarray) -> str:
    ends = index[[ranks[index].argmin(), ranks[index].argmax()]]
    return " to ".join(dict.fromkeys(texts[ends].tolist()))


def _commonest(texts: np.ndarray) -> str:
    counts = pd.Series(texts).value_counts(sort=False).sort_values(ascending=False, kind="stable")
    return listing(counts.index, _MOST_NAMED, quote=False)


def _regions(atlas: Regions, flat: np.ndarray) -> str:
    """The regions that hold most of a cluster, with their shares of it."""
    shares = np.bincount(atlas.codes[flat], minlength=len(atlas.names) + 1) / len(flat)
    names = [*atlas.names, "no region"]
    order = np.argsort(-shares, kind="stable")[:_MOST_REGIONS]
    return ", ".join(f"{names[code]} ({shares[code]:.0%})" for code in order if shares[code])

"""Which entries of a sample are neighbours: in a volume, in time, on the scalp, on a mesh or in a network."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from math import prod
from typing import Self

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay

from tensorreg.kernels.clusters import Graph
from tensorreg.labels.labels import (
    Labels,
    find_labels,
    find_mode,
    is_pandas,
    is_xarray,
    label_text,
    mode_positions,
    read_axes,
)
from tensorreg.labels.names import listing
from tensorreg.labels.outputs import to_numpy
from tensorreg.labels.surfaces import VERTEX, is_mesh, mesh_pairs
from tensorreg.study.arrays import Array
from tensorreg.study.matching import Data

ORDERED = "ordered"
NODES = "nodes"
_NO_PAIRS = np.zeros((2, 0), np.intp)


@dataclass(frozen=True, eq=False)
class Layout:
    """What is known of the modes of a sample."""

    shape: tuple[int, ...]
    names: list[str]
    labels: Labels
    space: Mapping[str, Data]

    @classmethod
    def of(cls, array: Array) -> Self:
        shape = array.shape[1:]
        names, labels = array.mode_labels
        names = names or [f"mode {at + 1}" for at in range(len(shape))]
        return cls(shape, names, labels or [None] * len(shape), array.space or {})

    @property
    def is_scan(self) -> bool:
        return self.space.get("affine") is not None and len(self.shape) >= 3

    def texts(self, mode: int) -> np.ndarray:
        labels = self.labels[mode]
        return np.arange(self.shape[mode]).astype(str) if labels is None else label_text(labels)


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Two entries are neighbours if they differ along one mode alone, in indices that are neighbours."""

    layout: Layout
    entries: np.ndarray  # the flat position of each entry of the graph
    graph: Graph
    kinds: list[str]  # of each mode: ORDERED, NODES, "" for none, or how its pairs were found
    is_mirrored: bool  # whether the two modes of nodes hold each edge twice

    @classmethod
    def of(cls, layout: Layout, observed: np.ndarray, varies: np.ndarray, given: Mapping[Data, Data]) -> Self:
        """Among the entries that vary. A connectome shows in the symmetry of the `observed` statistics."""
        rules = _rules(layout, observed, given)
        kinds = [kind for kind, _ in rules]
        nodes = [mode for mode, kind in enumerate(kinds) if kind == NODES]
        if nodes and (len(nodes) != 2 or layout.shape[nodes[0]] != layout.shape[nodes[1]]):
            raise ValueError(f"neighbours must call two modes of one length {NODES!r}, or none.")
        if not any(kinds):
            raise ValueError(
                f"Clusters need neighbours, and none are known along {listing(layout.names)}. Give them as "
                f"neighbours={{mode: {ORDERED!r}}}, or with a matrix that is non-zero for each pair."
            )
        is_mirrored = bool(nodes) and _is_symmetric(observed, *nodes)
        if is_mirrored:
            grids = np.indices(layout.shape, sparse=True)
            varies = varies & (grids[nodes[0]] <= grids[nodes[1]])
        entries = np.flatnonzero(varies)
        numbers = np.full(layout.shape, -1)
        numbers[varies] = np.arange(len(entries))
        pairs = [
            np.stack([numbers.take(side, mode).ravel() for side in along])
            for mode, (_, along) in enumerate(rules)
        ]
        pairs = [both[:, (both >= 0).all(0)] for both in pairs]
        hubs = prod(layout.shape) // layout.shape[nodes[0]] if nodes else 0
        pairs += [_to_hubs(entries, layout.shape, nodes, end) for end in nodes]
        return cls(
            layout, entries, Graph(np.hstack(pairs), len(entries), len(entries) + hubs), kinds, is_mirrored
        )

    @property
    def nodes(self) -> list[int]:
        return [mode for mode, kind in enumerate(self.kinds) if kind == NODES]

    def spread(self, values: np.ndarray, elsewhere: float) -> np.ndarray:
        """The graph's values, shaped like a sample."""
        whole = np.full(self.layout.shape, elsewhere, values.dtype)
        if self.is_mirrored:
            whole.swapaxes(*self.nodes)[np.unravel_index(self.entries, whole.shape)] = values
        whole.flat[self.entries] = values
        return whole

    def describe(self) -> str:
        """In words for a methods section."""
        names = self.layout.names
        ordered = [name for name, kind in zip(names, self.kinds) if kind == ORDERED]
        parts = [f"consecutive entries along {listing(ordered, quote=False)}"] if ordered else []
        parts += ["edges that share a node"] if self.nodes else []
        parts += [
            f"{kind} along {name}"
            for name, kind in zip(names, self.kinds)
            if kind not in ("", ORDERED, NODES)
        ]
        return ", and ".join(parts)


Rule = tuple[str, np.ndarray]  # the kind of a mode, and the pairs of its indices that are neighbours


def _rules(layout: Layout, observed: np.ndarray, given: Mapping[Data, Data]) -> list[Rule]:
    chosen = {find_mode(key, list(layout.names), "neighbours"): rule for key, rule in given.items()}
    open_modes = [mode for mode in range(len(layout.shape)) if mode not in chosen]
    chosen |= dict.fromkeys(find_nodes(layout, observed, open_modes), NODES)
    return [
        _given_rule(chosen[mode], layout, mode) if mode in chosen else _usual_rule(layout, mode)
        for mode in range(len(layout.shape))
    ]


def find_nodes(layout: Layout, observed: np.ndarray, modes: Iterable[int]) -> tuple[int, ...]:
    """The two of these `modes` that list a connectome's nodes, or none."""
    pairs = () if layout.is_scan or not observed.any() else combinations(modes, 2)
    return next((pair for pair in pairs if _is_connectome(layout, observed, *pair)), ())


def _is_connectome(layout: Layout, observed: np.ndarray, first: int, second: int) -> bool:
    """The two modes are symmetric, hold only one triangle, or list the same named things."""
    if not layout.shape[first] == layout.shape[second] > 2:
        return False
    size = layout.shape[first]
    filled = np.count_nonzero(np.moveaxis(observed, (first, second), (0, 1)).reshape(size, size, -1), 2)
    fewer, more = sorted(np.count_nonzero(np.triu(side, 1)) for side in (filled, filled.T))
    has_names = layout.labels[first] is not None and mode_positions(layout.labels[first]) is None
    is_same = has_names and np.array_equal(layout.texts(first), layout.texts(second))
    return is_same or bool(fewer == 0 and more >= size) or _is_symmetric(observed, first, second)


def _is_symmetric(observed: np.ndarray, first: int, second: int) -> bool:
    return bool(np.abs(observed - observed.swapaxes(first, second)).max() <= 1e-3 * np.abs(observed).max())


def _usual_rule(layout: Layout, mode: int) -> Rule:
    labels = layout.labels[mode]
    if layout.shape[mode] == 1:
        return "", _NO_PAIRS
    if layout.names[mode] == VERTEX:
        raise ValueError(
            f"Clusters on a surface need its mesh. Give it as neighbours={{{VERTEX!r}: mesh}} "
            "(task.neighbours), with the GIFTI surface of each hemisphere."
        )
    sensors = layout.space.get("sensors") or {}
    placed = [at for at, name in enumerate(layout.texts(mode)) if labels is not None and name in sensors]
    if len(placed) >= max(3, layout.shape[mode] / 2):
        places = np.array([sensors[name] for name in layout.texts(mode)[placed]])
        return "adjacent sensors", np.array(placed)[_triangulated(places)]
    positions = np.arange(layout.shape[mode]) if labels is None else mode_positions(labels)
    return ("", _NO_PAIRS) if positions is None else _in_order(np.argsort(positions))


def _in_order(order: np.ndarray) -> Rule:
    return ORDERED, np.stack([order[:-1], order[1:]])


def _triangulated(places: np.ndarray) -> np.ndarray:
    """The sides of a Delaunay triangulation. Sensors in one place, as in MEG, share their neighbours."""
    distinct, sites = np.unique(places, axis=0, return_inverse=True)
    adjacent = np.eye(len(distinct), dtype=bool)
    centred = distinct - distinct.mean(0)
    _, spreads, directions = np.linalg.svd(centred, full_matrices=False)
    if len(distinct) < 4 or spreads[1] < 0.05 * spreads[0]:  # sensors in a line, such as the midline
        order = np.argsort(centred @ directions[0])
        adjacent[order[:-1], order[1:]] = True
    else:
        corners = Delaunay(distinct).simplices
        adjacent[corners, np.roll(corners, 1, 1)] = True
    return np.array(np.nonzero(np.triu((adjacent | adjacent.T)[np.ix_(sites.ravel(), sites.ravel())], 1)))


def _given_rule(rule: Data, layout: Layout, mode: int) -> Rule:
    name = layout.names[mode]
    size = layout.shape[mode]
    if rule is None or rule is False:
        return "", _NO_PAIRS
    if isinstance(rule, str):
        if rule not in (ORDERED, NODES):
            raise ValueError(
                f"neighbours takes {ORDERED!r}, {NODES!r}, None or a matrix; got {rule!r} for {name!r}."
            )
        return _in_order(np.arange(size)) if rule == ORDERED else (NODES, _NO_PAIRS)
    if is_mesh(rule):
        return "the mesh's adjacent vertices", mesh_pairs(rule, layout.space.get("surface"), size)
    matrix = rule if scipy.sparse.issparse(rule) else to_numpy(rule)
    if (is_pandas(rule) or is_xarray(rule)) and layout.labels[mode] is not None and matrix.ndim == 2:
        for axis, along in enumerate(read_axes(rule)[1]):
            if along is not None:
                matrix = matrix.take(
                    find_labels(layout.texts(mode), along, "neighbours", "X", spare=True), axis
                )
    if matrix.shape != (size, size):
        raise ValueError(
            f"The neighbours along {name!r} must be a matrix of {size} × {size}; got {matrix.shape}."
        )
    return "the given pairs", np.array(matrix.nonzero())


def _to_hubs(entries: np.ndarray, shape: tuple[int, ...], nodes: list[int], end: int) -> np.ndarray:
    """Each edge with the node at one `end`. A node has a hub for each index of the other modes."""
    index = np.unravel_index(entries, shape)
    modes = [end, *(mode for mode in range(len(shape)) if mode not in nodes)]
    hubs = np.ravel_multi_index([index[mode] for mode in modes], [shape[mode] for mode in modes])
    return np.stack([np.arange(len(entries)), len(entries) + hubs])

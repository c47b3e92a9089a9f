"""A symmetric array as a network: its strongest edges between nodes on a circle."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from tensorreg.labels.labels import label_text

_MOST_EDGES = 40
_MOST_NAMED = 48  # Among more nodes, only those with an edge are named.


def strongest_edges(matrix: np.ndarray, count: int = _MOST_EDGES) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of the largest entries above the diagonal, the largest first. Zeros are no edges."""
    first, second = np.triu_indices(len(matrix), 1)
    sizes = np.abs(matrix[first, second])
    order = np.argsort(-sizes, kind="stable")[: min(count, np.count_nonzero(sizes))]
    return first[order], second[order]


def draw_edges(matrix: np.ndarray, labels: np.ndarray | None) -> Figure:
    """Red edges are positive and blue ones negative. A larger entry is wider."""
    nodes = len(matrix)
    angles = np.pi / 2 - 2 * np.pi * np.arange(nodes) / nodes
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    first, second = strongest_edges(matrix)
    figure = Figure(figsize=(5.5, 5.5), layout="constrained")
    ax = figure.add_subplot(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), aspect="equal")
    ax.set_axis_off()
    values = matrix[first, second] / np.abs(matrix[first, second]).max(initial=1e-300)
    for start, end, value in zip(places[first[::-1]], places[second[::-1]], values[::-1]):
        curve = Path([start, (start + end) / 5, end], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
        colour = colormaps["RdBu_r"](0.5 + 0.45 * value)
        ax.add_patch(PathPatch(curve, fill=False, edgecolor=colour, linewidth=0.3 + 3 * value**2))
    ax.scatter(places[:, 0], places[:, 1], s=8, color="0.35", zorder=3)
    names = label_text(np.arange(nodes) if labels is None else labels)
    for node in range(nodes) if nodes <= _MOST_NAMED else np.union1d(first, second):
        is_left = places[node, 0] < -1e-9
        ax.text(
            1.05 * places[node, 0],
            1.05 * places[node, 1],
            names[node],
            rotation=np.degrees(angles[node]) + 180 * is_left,
            rotation_mode="anchor",
            ha="right" if is_left else "left",
            va="center",
            fontsize=7,
            parse_math=False,
        )
    return figure

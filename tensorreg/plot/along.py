"""Scores along one mode, such as time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from tensorreg.plot.style import (
    BLUE,
    GREY,
    ORANGE,
    WIDTH,
    annotate,
    cell_edges,
    colour_bar,
    entry_positions,
    label_entries,
    legend,
    new_figure,
)

_MOST_MARKED = 30  # windows that get a dot each


def scores_along(
    windows: np.ndarray,
    scores: np.ndarray,
    intervals: np.ndarray,
    significant: np.ndarray,
    reference: float,
    matrix: np.ndarray | None = None,
    *,
    x: str,
    y: str,
) -> Figure:
    """What `AlongEvaluation.plot` draws. `matrix` has the training windows as its rows."""
    figure, [axes] = new_figure(1, 1 if matrix is None else 2, (6.5 if matrix is None else WIDTH, 3.4))
    at = entry_positions(windows, len(windows))
    ax = axes[0]
    if windows.dtype.kind in "iufmM" and len(windows) > 1:
        ax.fill_between(at, *intervals.T, color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
        ax.plot(at, scores, "o-" if len(at) <= _MOST_MARKED else "-", color=BLUE, linewidth=1.4, markersize=3)
    else:
        ax.vlines(at, *intervals.T, color=BLUE, alpha=0.4, linewidth=2, label="95% interval")
        ax.plot(at, scores, "o", color=BLUE, markersize=4)
    ax.axhline(reference, color=GREY, linewidth=0.8, linestyle="--", label="without X")
    if significant.any():
        edges = cell_edges(at)
        height = np.full(significant.sum(), ax.get_ylim()[0])
        spans = edges[:-1][significant], edges[1:][significant]
        ax.hlines(height, *spans, color=ORANGE, linewidth=4, label="family-wise p ≤ 0.05")
    label_entries(ax.xaxis, windows, np.nan_to_num(scores), 4, at)
    legend(ax, ax.get_legend_handles_labels()[0])
    annotate(ax, x=x, y=y)
    if matrix is not None:
        _draw_matrix(axes[1], windows, at, matrix, reference, x, y)
    return figure


def _draw_matrix(
    ax: Axes, windows: np.ndarray, at: np.ndarray, matrix: np.ndarray, reference: float, x: str, y: str
) -> None:
    # An R² has no lower bound, so the colours reach only as far below the reference as the best lies above.
    reach = max(float(np.nan_to_num(matrix, nan=reference).max()) - reference, 0.05)
    edges = cell_edges(at)
    drawn = ax.pcolormesh(
        edges, edges, matrix, cmap="RdBu_r", norm=CenteredNorm(reference, reach), rasterized=True
    )
    ax.set_aspect("equal")
    for axis in (ax.xaxis, ax.yaxis):
        label_entries(axis, windows, np.nan_to_num(matrix.diagonal()), 2.5, at)
    annotate(ax, x=f"tested at {x}", y=f"trained at {x}")
    colour_bar(drawn, ax, y)

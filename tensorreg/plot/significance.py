"""A matrix of statistics with its significant parts outlined, such as channels by times."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from tensorreg.plot.modes import Mode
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
    new_figure,
    new_panels,
)
from tensorreg.plot.weights import draw_scalp


def significance_map(
    statistics: np.ndarray,
    found: np.ndarray,
    names: Sequence[str],
    labels: Sequence[np.ndarray | None],
    label: str,
) -> Figure:
    """Across the two longest modes, with the strongest statistic along any others. The rest is pale."""
    kept = sorted(np.argsort(statistics.shape, kind="stable")[-2:].tolist())
    shape = [statistics.shape[mode] for mode in kept]
    statistics, found = (
        np.moveaxis(each, kept, range(len(kept))).reshape(*shape, -1) for each in (statistics, found)
    )
    strongest = (np.abs(statistics) + found * np.abs(statistics).max()).argmax(-1)[..., None]
    statistics = np.take_along_axis(statistics, strongest, -1)[..., 0]
    found = np.asarray(found.any(-1))
    if len(kept) == 1:
        return _profile(statistics, found, names[kept[0]], labels[kept[0]], label)
    down, across = kept
    height = float(np.clip(0.14 * shape[0], 1.6, 4.5))
    figure, [[ax]] = new_figure(size=(WIDTH - 1.5, height + 0.8))
    x, y = (entry_positions(labels[mode], size) for mode, size in zip((across, down), shape[::-1]))
    scale = CenteredNorm(0, float(np.abs(statistics).max()) or 1.0)
    image = ax.pcolormesh(
        cell_edges(x), cell_edges(y), statistics, cmap="RdBu_r", norm=scale, rasterized=True
    )
    veil = np.ma.masked_where(found, np.zeros(shape))
    ax.pcolormesh(
        cell_edges(x), cell_edges(y), veil, cmap="Greys", vmin=0, vmax=1, alpha=0.55, rasterized=True
    )
    _outline(ax, found, cell_edges(x), cell_edges(y))
    ax.set(xlim=cell_edges(x)[[0, -1]], ylim=cell_edges(y)[[-1, 0]])
    label_entries(ax.xaxis, labels[across], np.abs(statistics).max(0), WIDTH - 3, x)
    label_entries(ax.yaxis, labels[down], np.abs(statistics).max(1), height, y)
    annotate(ax, x=names[across], y=names[down])
    colour_bar(image, ax, label)
    return figure


def _outline(ax: Axes, found: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    padded = np.pad(found, 1)
    flat = [
        [(x[column], y[row]), (x[column + 1], y[row])]
        for row, column in np.argwhere(np.diff(padded, axis=0)[:, 1:-1])
    ]
    upright = [
        [(x[column], y[row]), (x[column], y[row + 1])]
        for row, column in np.argwhere(np.diff(padded, axis=1)[1:-1])
    ]
    ax.add_collection(
        LineCollection([*flat, *upright], colors="black", linewidths=0.7, capstyle="projecting")
    )


def _profile(
    statistics: np.ndarray, found: np.ndarray, name: str, labels: np.ndarray | None, label: str
) -> Figure:
    figure, [[ax]] = new_figure(size=(WIDTH - 1.5, 2.6))
    x = entry_positions(labels, len(statistics))
    ax.plot(x, statistics, color=GREY, linewidth=0.8, rasterized=len(x) > 2000)
    colours = np.where(statistics[found] > 0, ORANGE, BLUE)
    ax.scatter(x[found], statistics[found], 9, colours, linewidths=0, zorder=3, rasterized=len(x) > 2000)
    label_entries(ax.xaxis, labels, np.abs(statistics), WIDTH - 2.5, x)
    annotate(ax, x=name, y=label)
    return figure


def cluster_scalps(channels: Mode, members: np.ndarray, titles: Sequence[str], label: str) -> Figure:
    """A scalp map of each column of `channels.factor`, with a ring on each of that cluster's `members`."""
    assert channels.places is not None
    figure, axes = new_panels(len(titles), 4, 2.4)
    figure.set_figwidth(2.25 * len(titles) + 0.7)
    for column, (ax, title) in enumerate(zip(axes, titles)):
        draw_scalp(ax, channels, channels.places, column)
        ax.images[0].set_clim(np.abs(channels.factor).max() * np.array([-1.4, 1.4]))
        x, y = channels.places[members[:, column]].T
        ax.scatter(x, y, 22, "white", edgecolors="black", linewidths=0.8)
        annotate(ax, title)
    colour_bar(axes[-1].images[0], axes[-1], label)
    return figure

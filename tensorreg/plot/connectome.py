"""A connectome's edges, as a matrix or on a circle, with the nodes of each network together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import CenteredNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.path import Path
from numpy.typing import ArrayLike
from sklearn.isotonic import isotonic_regression

from tensorreg.labels.labels import find_labels, is_labelled, label_text, read_axes
from tensorreg.labels.names import natural_key
from tensorreg.labels.outputs import to_numpy
from tensorreg.plot.style import GREY, PALETTE, PLAIN, colour_bar, label_entries, new_figure, shown
from tensorreg.study.matching import true_ids

_SIDE = 4.4  # inches, of the matrix
_LINE = 0.13  # the inches that a name needs
_MOST_CHORDS = 500
_MOST_AROUND = 100  # names that fit around the circle


@dataclass(frozen=True)
class _Connectome:
    """With the nodes in the order of their networks."""

    values: np.ndarray
    nodes: np.ndarray | None
    networks: list[str]
    edges: np.ndarray  # the position at which each network begins, and the end of the last

    @classmethod
    def of(cls, given: ArrayLike, nodes: ArrayLike | None, networks: ArrayLike | None) -> Self:
        values = np.nan_to_num(to_numpy(given).astype(float))
        if values.ndim != 2 or len(values) != values.shape[1]:
            raise ValueError(f"A connectome is a square matrix; got shape {values.shape}.")
        names = true_ids(given) if nodes is None else label_text(np.asarray(nodes))
        if (
            nodes is None
            and names is not None
            and is_labelled(given)
            and (columns := read_axes(given)[1][1]) is not None
        ):
            values = values[:, find_labels(names, columns, "The columns", "the rows")]
        member_of = None if networks is None else label_text(to_numpy(networks))
        if member_of is not None and names is not None and (listed := true_ids(networks)) is not None:
            member_of = member_of[find_labels(names, listed, "networks", "the connectome", spare=True)]
        if any(along is not None and along.shape != (len(values),) for along in (names, member_of)):
            raise ValueError(f"nodes and networks must each have a name for each of the {len(values)} nodes.")
        if member_of is None:
            return cls(values, names, [], np.zeros(0, int))
        distinct = sorted(set(member_of.tolist()), key=natural_key)
        codes = np.array([distinct.index(name) for name in member_of])
        order = np.argsort(codes, kind="stable")
        names = (np.arange(len(values)).astype(str) if names is None else names)[order]
        return cls(values[np.ix_(order, order)], names, distinct, np.append(0, np.bincount(codes).cumsum()))

    @property
    def colours(self) -> list[str]:
        count = len(self.networks)
        return [
            PALETTE[at] if count <= len(PALETTE) else to_hex(colormaps["tab20"](at % 20))
            for at in range(count)
        ]

    @property
    def scale(self) -> CenteredNorm:
        return CenteredNorm(0, float(np.abs(self.values).max()) or 1.0)


def connectome_map(
    values: ArrayLike, nodes: ArrayLike | None = None, networks: ArrayLike | None = None, label: str = ""
) -> Figure:
    """A value for each edge, as a matrix that is white at zero and ordered by network.

    Parameters
    ----------
    values : square array or DataFrame
        Such as a model's `coef_`, or the statistics of `entry_test`.
    nodes : list of str, optional
        The nodes' names, by default the labels of `values`. Without networks, as many are shown as fit.
    networks : list or Series, optional
        Each node's network. A Series is matched to the nodes by its index.
    label : str
        Of the colour bar: the quantity and its unit.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown or saved; `savefig` does that.

    Examples
    --------
    >>> import numpy as np
    >>> values = np.corrcoef(np.random.default_rng(0).normal(size=(6, 20)))
    >>> connectome_map(values, networks=["visual", "motor"] * 3, label="r").savefig("matrix.pdf")
    """
    connectome = _Connectome.of(values, nodes, networks)
    names = connectome.networks or ([] if connectome.nodes is None else connectome.nodes.tolist())
    room = 0.3 + 0.07 * max((len(shown(name)) for name in names), default=3)
    figure, [[ax]] = new_figure(size=(_SIDE + room + 1.0, _SIDE + room))
    figure.set_layout_engine("compressed")
    image = ax.imshow(connectome.values, "RdBu_r", connectome.scale, interpolation="none")
    ax.spines[:].set(visible=True, color=GREY)
    if connectome.networks:
        _name_networks(ax, connectome)
    else:
        for axis in (ax.xaxis, ax.yaxis):
            label_entries(axis, connectome.nodes, np.abs(connectome.values).sum(0) + 1e-300, 0.85 * _SIDE)
    colour_bar(image, ax, label)
    return figure


def _name_networks(ax: Axes, connectome: _Connectome) -> None:
    """A band of colour along each block. The names of small networks move apart, as little as they can."""
    count = len(connectome.values)
    edges = connectome.edges - 0.5
    band = 0.025 * count
    for start, end, colour in zip(edges, edges[1:], connectome.colours):
        ax.add_patch(Rectangle((-0.5 - band, start), band, end - start, color=colour, linewidth=0))
        ax.add_patch(Rectangle((start, count - 0.5), end - start, band, color=colour, linewidth=0))
    ax.hlines(edges[1:-1], -0.5, count - 0.5, "#333333", linewidth=0.5)
    ax.vlines(edges[1:-1], -0.5, count - 0.5, "#333333", linewidth=0.5)
    step = min(_LINE / _SIDE, 1 / len(connectome.networks)) * count
    apart = step * np.arange(len(connectome.networks))
    places = apart + isotonic_regression(
        (edges[1:] + edges[:-1]) / 2 - apart, y_min=-0.5, y_max=count - 0.5 - apart[-1]
    )
    style = {"fontsize": 8 * min(1, step / count * _SIDE / _LINE), **PLAIN}
    names = [shown(name) for name in connectome.networks]
    ax.set_xticks(places, names, rotation=90, **style)
    ax.set_yticks(places, names, **style)
    ax.tick_params(length=0)
    ax.set(xlim=(-0.5 - band, count - 0.5), ylim=(count - 0.5 + band, -0.5))


def connectome_circle(
    values: ArrayLike, nodes: ArrayLike | None = None, networks: ArrayLike | None = None, label: str = ""
) -> Figure:
    """The edges that are not zero, as chords between nodes on a circle. Of many, the 500 strongest.

    Parameters
    ----------
    values : square array or DataFrame
        Such as the statistics of `entry_test` within its significant clusters, and 0 elsewhere.
    nodes, networks, label : optional
        As for `connectome_map`.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown or saved; `savefig` does that.

    Examples
    --------
    >>> import numpy as np
    >>> connectome_circle(np.eye(6, k=2), nodes=list("abcdef"), label="t").savefig("circle.pdf")
    """
    connectome = _Connectome.of(values, nodes, networks)
    matrix = connectome.values
    stronger = np.triu(np.where(np.abs(matrix) >= np.abs(matrix.T), matrix, matrix.T), 1)
    order = np.argsort(np.abs(stronger), axis=None)[stronger.size - np.count_nonzero(stronger) :]
    ends = np.array(np.unravel_index(order[-_MOST_CHORDS:], stronger.shape))
    angles = np.pi / 2 - 2 * np.pi * (np.arange(len(matrix)) + 0.5) / len(matrix)
    points = np.stack([np.cos(angles), np.sin(angles)], 1)
    figure, [[ax]] = new_figure(size=(6.4, 5.6 + 0.2 * -(-len(connectome.networks) // 4)))
    codes = [Path.MOVETO, Path.CURVE3, Path.CURVE3]
    paths = [Path([first, 0.15 * (first + second), second], codes) for first, second in zip(*points[ends])]
    chords = PathCollection(
        paths, array=stronger[tuple(ends)], cmap="RdBu_r", norm=connectome.scale, facecolors="none"
    )
    ax.add_collection(chords)
    colours = (
        np.repeat(np.array(connectome.colours), np.diff(connectome.edges), 0) if connectome.networks else GREY
    )
    ax.scatter(*points.T, s=min(30, 40_000 / len(matrix) ** 1.6), c=colours, linewidths=0, zorder=3)
    _name_nodes(ax, connectome, angles, np.bincount(ends.ravel(), minlength=len(matrix)))
    ax.set(xlim=(-1.65, 1.65), ylim=(-1.65, 1.65), aspect=1)
    ax.set_axis_off()
    if len(order) > _MOST_CHORDS:
        ax.set_title(f"The {_MOST_CHORDS} strongest of {len(order):,} edges", fontsize=9)
    if connectome.networks:
        patches = [Patch(color=colour) for colour in connectome.colours]
        box = figure.legend(
            patches,
            ["network"] * len(patches),
            loc="outside lower center",
            ncols=4,
            fontsize=7.5,
            frameon=False,
        )
        for text, name in zip(box.get_texts(), connectome.networks):
            text.set(text=shown(name), **PLAIN)
    colour_bar(chords, ax, label)
    return figure


def _name_nodes(
    ax: Axes, connectome: _Connectome, angles: np.ndarray, degrees: Sequence[int] | np.ndarray
) -> None:
    """The nodes that have an edge, those with most first, as far as their names stay apart."""
    count = len(angles)
    named: list[int] = []
    for node in np.argsort(np.negative(degrees), kind="stable")[: np.count_nonzero(degrees)]:
        if all(min(abs(node - other), count - abs(node - other)) >= count / _MOST_AROUND for other in named):
            named.append(node)
    for node in named:
        is_right = np.cos(angles[node]) >= 0
        ax.text(
            1.04 * np.cos(angles[node]),
            1.04 * np.sin(angles[node]),
            shown(node if connectome.nodes is None else connectome.nodes[node], 20),
            rotation=np.degrees(angles[node]) + 180 * (not is_right),
            rotation_mode="anchor",
            ha="left" if is_right else "right",
            va="center",
            fontsize=6.5,
            **PLAIN,
        )

"""The coefficient array as an image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.base import BaseEstimator

from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.labels.outputs import to_numpy
from tensorreg.plot.modes import has_class_axis, read_modes
from tensorreg.plot.style import (
    WIDTH,
    annotate,
    cell_edges,
    entry_positions,
    label_entries,
    new_figure,
    shown,
)

_MOST_PANELS = 8


@dataclass(frozen=True)
class _Array:
    values: np.ndarray
    names: list[str]
    labels: list[np.ndarray | None]

    def entry(self, axis: int, index: int) -> str:
        labels = self.labels[axis]
        return f"{shown(self.names[axis])} {index if labels is None else shown(labels[index])}"


# A slice: an index along each axis, but None along the two that are drawn.
_Cut = tuple[int | None, ...]


def coefficient_map(model: Any, through: Sequence[int] | None = None, values: Any = None) -> Figure:
    """The `coef_` of a fitted model, or any array, on a colour scale that is white at zero.

    A matrix is drawn whole, and a volume is cut along each axis. Other arrays are drawn as their strongest
    slices, across their two longest modes.

    Parameters
    ----------
    model : fitted estimator or array
        What to draw.
    through : tuple of int, optional
        The index at which a volume is cut; by default its largest entry.
    values : array, optional
        Drawn in place of `coef_` under the model's labels, such as an activation pattern.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown or saved; `savefig` does that.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorRidge
    >>> model = TensorRidge().fit(X, y)
    >>> coefficient_map(model).savefig("map.png")
    """
    array, by_class = _read(model)
    shape = array.values.shape
    if values is not None:
        array = replace(array, values=to_numpy(values))
        if array.values.shape != shape:
            raise ValueError(
                f"values must have the shape of the coefficients, {shape}; got {array.values.shape}."
            )
    if through is not None:
        if len(through) != len(shape) or not all(0 <= index < size for index, size in zip(through, shape)):
            raise ValueError(f"through must be an index into an array of shape {shape}; got {through!r}.")
    elif len(shape) == 3 and min(shape) > _MOST_PANELS and not by_class:
        through = [int(index) for index in np.unravel_index(np.abs(array.values).argmax(), shape)]
    if len(shape) == 1:
        array = _Array(array.values[None], ["", *array.names], [np.array([""]), *array.labels])
    if through is not None and len(shape) > 2:
        pairs = [(a, b) for b in range(len(shape)) for a in range(int(by_class), b)][::-1] or [(0, 1)]
        cuts = [tuple(None if axis in pair else at for axis, at in enumerate(through)) for pair in pairs]
    else:
        cuts = _strongest_cuts(array.values, first=int(by_class and len(shape) > 2))
    return _draw(array, cuts)


def _read(model: Any) -> tuple[_Array, bool]:
    if not isinstance(model, BaseEstimator):
        values = to_numpy(model)
        if values.ndim == 0 or values.size == 0 or not np.isfinite(values).all():
            raise ValueError("coefficient_map needs a fitted model, or a non-empty array of finite numbers.")
        return _Array(values, [f"axis {axis}" for axis in range(values.ndim)], [None] * values.ndim), False
    modes = read_modes(model)
    if not isinstance(model, SupervisedModel):
        raise ValueError(
            f"{type(model).__name__} has no coefficients; pass model.reconstruct() to draw that."
        )
    names, labels = [mode.name for mode in modes], [mode.labels for mode in modes]
    if has_class_axis(model):
        return _Array(model.coef_, ["class", *names], [model.classes_, *labels]), True
    if getattr(model, "outcome_shape_", ()):
        flat = model.coef_.reshape(-1, *model.module_.shape)
        return _Array(flat, ["outcome", *names], [vars(model).get("outcome_names_"), *labels]), True
    return _Array(model.coef_, names, labels), False


def _strongest_cuts(values: np.ndarray, first: int) -> list[_Cut]:
    """The slices of largest norm, in their natural order, across the two longest axes from `first` on."""
    plane = tuple(sorted(range(first, values.ndim), key=lambda axis: -values.shape[axis])[:2])
    strength = np.square(values, dtype=np.float64).sum(plane, keepdims=True)
    strongest = np.sort(np.argsort(-strength, axis=None, kind="stable")[:_MOST_PANELS])
    return [
        tuple(None if axis in plane else int(at) for axis, at in enumerate(index))
        for index in zip(*np.unravel_index(strongest, strength.shape))
    ]


def _draw(array: _Array, cuts: list[_Cut]) -> Figure:
    limit = float(np.abs(array.values).max()) or 1.0
    planes = [_plane(array.values.shape, cut) for cut in cuts]
    tall, wide = (max(array.values.shape[plane[side]] for plane in planes) for side in (0, 1))
    columns = min(len(cuts), 1 if wide > 5 * tall and len(cuts) == 1 else 2 if wide > 3 * tall else 4)
    rows = -(-len(cuts) // columns)
    width = min((WIDTH - 1) / columns - 0.6, max(3.2, 0.4 * wide) if wide > 1.5 * tall else 3.6)
    height = float(np.clip(width * tall / wide, min(0.16 * tall + 0.2, 1.5), 1.3 * width))
    figure, axes = new_figure(rows, columns, (columns * (width + 0.6) + 1.2, rows * (height + 1.1)))
    for ax, cut, (down, across) in zip(axes.flat, cuts, planes):
        cells = array.values[tuple(slice(None) if at is None else at for at in cut)]
        cells = cells if down < across else cells.T
        x, y = (entry_positions(array.labels[axis], array.values.shape[axis]) for axis in (across, down))
        image = ax.pcolorfast(cell_edges(x), cell_edges(y), cells, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(xlim=cell_edges(x)[[0, -1]], ylim=cell_edges(y)[[-1, 0]])
        if max(cells.shape) <= 2 * min(cells.shape):
            ax.set_box_aspect(len(y) / len(x))
            figure.set_layout_engine("compressed")  # else a fixed shape pushes labels off the edge
        ax.spines[:].set(visible=True, color=ax.spines["left"].get_edgecolor())
        label_entries(ax.xaxis, array.labels[across], np.abs(cells).max(0), width, x)
        label_entries(ax.yaxis, array.labels[down], np.abs(cells).max(1), height, y)
        title = ", ".join(array.entry(axis, at) for axis, at in enumerate(cut) if at is not None)
        annotate(ax, title, array.names[across], array.names[down])
    for ax in axes.flat[len(cuts) :]:
        ax.remove()
    bar = figure.colorbar(
        image, ax=list(axes.flat[: len(cuts)]), fraction=0.03, aspect=12 * rows * height**0.5
    )
    bar.ax.tick_params(labelsize=8)
    return figure


def _plane(shape: tuple[int, ...], cut: _Cut) -> tuple[int, int]:
    """The axes that run down and across; one that is much the longer runs across."""
    first, second = (axis for axis, at in enumerate(cut) if at is None)
    return (second, first) if shape[first] > 2 * shape[second] else (first, second)

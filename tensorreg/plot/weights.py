"""The weights of each component along each mode."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from tensorreg.plot.modes import Mode, component_classes, read_modes
from tensorreg.plot.style import (
    BLUE,
    GREY,
    MANY_POINTS,
    ORANGE,
    PLAIN,
    WIDTH,
    annotate,
    entry_positions,
    label_entries,
    new_figure,
    notice,
    shown,
)

_MOST_STEMS, _FEWEST_ON_A_LINE = 150, 30


def mode_weights(model: Any, intervals: Any = None, components: int | Sequence[int] = 4) -> Figure:
    """A row of panels for each component of `factors_`, with a panel for each mode.

    EEG and MEG channels with known places make a scalp map. Where not all labels fit, the largest weights are
    named.

    Parameters
    ----------
    model : fitted estimator
        One that has `factors_`.
    intervals : BootstrapResult, optional
        What `tensorreg.bootstrap` returned for this model.
    components : int or list of int
        How many of the strongest to draw, or their columns.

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
    >>> mode_weights(model, components=1).savefig("weights.png")
    """
    modes, classes = read_modes(model, intervals), component_classes(model, intervals)
    count = modes[0].factor.shape[1]
    columns = list(range(min(components, count)) if isinstance(components, int | np.integer) else components)
    if count == 0:
        return notice("The model has no component.")
    if not columns or not all(0 <= column < count for column in columns):
        raise ValueError(f"components must choose among the {count} components, from 0; got {components!r}.")
    return draw_modes(modes, columns, classes)


def draw_modes(modes: Sequence[Mode], columns: Sequence[int], classes: np.ndarray | None = None) -> Figure:
    shares = np.array([np.clip(len(mode.factor), 12, 90) ** 0.65 for mode in modes])
    width = min(WIDTH, 1.5 * len(modes) + 0.75 * shares.sum())
    height = 1.9 + min(0.9, 0.06 * max(_longest_label(mode) for mode in modes))
    figure, axes = new_figure(len(columns), len(modes), (width, height * len(columns)), width_ratios=shares)
    for row, column in zip(axes, columns):
        for ax, mode, inches in zip(row, modes, (width - 0.55 * len(modes) - 0.3) * shares / shares.sum()):
            if mode.places is None:
                _draw(ax, mode, column, inches)
            else:
                draw_scalp(ax, mode, mode.places, column)
            annotate(ax, x=mode.name if column == columns[-1] else None)
        owner = "" if classes is None else f"\nclass {shown(classes[column], 14)}"
        row[0].set_ylabel(f"component {column + 1}{owner}", fontsize=9, parse_math=False)
    figure.align_labels()
    return figure


def _longest_label(mode: Mode) -> int:
    return 0 if mode.labels is None else max(len(shown(label)) for label in mode.labels[:200])


def _draw(ax: Axes, mode: Mode, column: int, inches: float) -> None:
    weights = mode.factor[:, column]
    at, many = entry_positions(mode.labels, len(weights)), len(weights) > MANY_POINTS
    bounds = [part[:, column] for part in (mode.lower, mode.upper) if part is not None]
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    if len(weights) > _MOST_STEMS or (len(weights) > _FEWEST_ON_A_LINE and _is_smooth(weights)):
        if bounds:
            ax.fill_between(at, bounds[0], bounds[1], color=GREY, alpha=0.4, linewidth=0, rasterized=many)
        ax.plot(at, weights, color=BLUE, linewidth=1.2, rasterized=many)
    else:
        step, colours = 72 * inches / len(weights), np.where(weights < 0, BLUE, ORANGE)  # in points
        if bounds:
            ax.vlines(at, bounds[0], bounds[1], color=GREY, alpha=0.55, linewidth=min(5, 0.65 * step))
        else:
            ax.vlines(at, 0, weights, colors=colours.tolist(), linewidth=min(1.2, 0.5 * step))
        size = np.where(weights == 0, 0.5, 1) * np.clip(0.9 * step, 2.5, 5.5)
        ax.scatter(at, weights, size**2, np.where(weights == 0, GREY, colours), linewidths=0, zorder=3)
    margin = 0.7 * (at[-1] - at[0]) / (len(at) - 1) if len(at) > 1 else 0.7
    ax.set_xlim(at[0] - margin, at[-1] + margin)
    label_entries(ax.xaxis, mode.labels, np.abs(weights), inches, at)


def draw_scalp(ax: Axes, mode: Mode, places: np.ndarray, column: int) -> None:
    """Seen from above with the nose up. Each point takes the weights of the sensors near it."""
    known = np.isfinite(places[:, 0])
    points, weights, labels = places[known], mode.factor[known, column], np.asarray(mode.labels)[known]
    radius, most = max(1.0, 1.03 * np.hypot(*points.T).max()), 1.6 * np.abs(weights).max() or 1.0
    grid = np.stack(np.meshgrid(*[np.linspace(-radius, radius, 80)] * 2), -1)
    nearness = 1 / (np.square(grid[:, :, None] - points).sum(3) + 1e-4) ** 2
    extent = (-radius, radius, -radius, radius)
    image = ax.imshow(
        nearness @ weights / nearness.sum(2),
        "RdBu_r",
        vmin=-most,
        vmax=most,
        origin="lower",
        extent=extent,
        interpolation="bilinear",
    )
    image.set_clip_path(ax.add_patch(Circle((0, 0), radius, fill=False, color=GREY)))
    ax.plot(
        np.array([-0.12, 0, 0.12]) * radius, np.array([0.99, 1.12, 0.99]) * radius, color=GREY, linewidth=1
    )
    ax.scatter(points[:, 0], points[:, 1], 3, "black", linewidths=0)
    for at in np.argsort(-np.abs(weights))[: min(3, np.count_nonzero(weights))]:
        ax.annotate(
            shown(labels[at], 8),
            points[at],
            (0, 2),
            textcoords="offset points",
            ha="center",
            fontsize=7,
            **PLAIN,
        )
    ax.set(
        xlim=(-1.05 * radius, 1.05 * radius),
        ylim=(-1.05 * radius, 1.15 * radius),
        xticks=[],
        yticks=[],
        frame_on=False,
    )


def _is_smooth(weights: np.ndarray) -> bool:
    return bool(np.square(np.diff(weights)).sum() < 0.2 * np.square(weights).sum())

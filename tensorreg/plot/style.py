"""The look that the plots share. It is set on each artist, because `rcParams` belong to the caller."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, YAxis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from tensorreg.labels.labels import mode_positions

# Okabe and Ito's colours, which stay apart under colour blindness.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
BLUE, ORANGE = PALETTE[:2]
GREY = "#9aa3ad"
WIDTH = 9.0  # inches
MANY_POINTS = 2000  # more are rasterised, which keeps vector files small
_LINE = 0.125  # the inches that a line of text covers
_MOST_NAMED = 30  # a longer mode of wavelengths or times gets a plain scale

# A user's text is shown as it is: `$x$` is not a formula, and `_` is not TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class NotebookFigure(Figure):
    """A notebook shows a plain `Figure` only once pyplot has set up its backend."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.5, 3.3), **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure of `size` inches and its (rows, columns) axes."""
    figure = NotebookFigure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(GREY)
        ax.tick_params(which="both", labelsize=8, color=GREY)
    return figure, axes


def new_panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """`count` axes in rows of at most `columns`, each row `height` inches tall."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure, axes = new_figure(rows, columns, (min(WIDTH, 4.5 * columns), height * rows))
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, list(axes.flat[:count])


def notice(message: str) -> Figure:
    """A figure that says why there is nothing to draw."""
    figure = NotebookFigure(figsize=(4.5, 0.6))
    figure.text(0.5, 0.5, message, ha="center", va="center", fontsize=9, **PLAIN)
    return figure


def shown(label: Any, longest: int = 22) -> str:
    """A label as one short line."""
    text = f"{label:.6g}" if isinstance(label, float | np.floating) else str(label)
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def annotate(ax: Axes, title: str | None = None, x: str | None = None, y: str | None = None) -> None:
    if title is not None:
        ax.set_title(shown(title, 60), fontsize=9, loc="left", **PLAIN)
    if x is not None:
        ax.set_xlabel(shown(x, 60), fontsize=9, **PLAIN)
    if y is not None:
        ax.set_ylabel(shown(y, 60), fontsize=9, **PLAIN)


def colour_bar(drawn: ScalarMappable, ax: Axes, label: str) -> None:
    """`label` names the quantity and its unit."""
    bar = ax.figure.colorbar(drawn, ax=ax, fraction=0.04, shrink=0.8, aspect=22)
    bar.ax.tick_params(labelsize=8)
    bar.set_label(shown(label, 60), fontsize=9, **PLAIN)


def entry_positions(labels: np.ndarray | None, count: int) -> np.ndarray:
    """Where to draw a mode's entries: at their real spacing if they are numbers or dates in order."""
    positions = mode_positions(labels)
    if positions is not None and count > 2:
        steps = np.diff(positions) * np.sign(positions[1] - positions[0])
        # Doses over several decades, or codes of regions, would run together.
        if steps.min() * max(100, 10 * count) >= steps.sum() and steps.min() > 0:
            return positions
    return np.arange(count)


def label_entries(
    axis: Axis,
    labels: Sequence[Any] | np.ndarray | None,
    sizes: np.ndarray,
    inches: float,
    at: np.ndarray | None = None,
) -> None:
    """Name the entries along an axis that is `inches` long: all that fit, those of largest `sizes` first."""
    at = np.arange(len(sizes)) if at is None else at
    if labels is None or (at.dtype.kind == "f" and len(at) > _MOST_NAMED and _is_number(labels[0])):
        axis.set_major_locator(MaxNLocator("auto", integer=labels is None, min_n_ticks=1))
        return
    places = at * inches / (np.ptp(at) * len(at) / (len(at) - 1) if len(at) > 1 else 1)
    roomy, chosen = np.abs(np.diff(places)).min(initial=inches) >= _LINE, list[int]()
    for index in np.argsort(-sizes, kind="stable")[:500]:
        if (roomy or sizes[index] > 0) and np.all(np.abs(places[index] - places[chosen]) >= _LINE):
            chosen.append(int(index))
    chosen.sort()
    texts, room = [shown(labels[index]) for index in chosen], np.abs(np.diff(places[chosen]))
    widths = 0.075 * np.array([len(text) for text in texts])
    upright = isinstance(axis, YAxis) or np.all((widths[1:] + widths[:-1]) / 2 <= room)
    axis.set_ticks(at[chosen], texts, rotation=0 if upright else 90, **PLAIN)


def _is_number(label: Any) -> bool:
    try:
        float(str(label))
    except ValueError:
        return False
    return True


def cell_edges(at: np.ndarray) -> np.ndarray:
    """The borders of cells around these positions."""
    if len(at) == 1:
        return at + np.array([-0.5, 0.5])
    middles = (at[1:] + at[:-1]) / 2
    return np.r_[2 * at[0] - middles[0], middles, 2 * at[-1] - middles[-1]]


def legend(ax: Axes, lines: Sequence[Any] | None = None) -> None:
    """A legend of `lines`, by default all of them."""
    lines = list(ax.lines) if lines is None else lines
    # Labels are set afterwards, as matplotlib leaves out one that begins with an underscore.
    box = ax.legend(lines, ["label"] * len(lines), fontsize=7.5, edgecolor="none", framealpha=0.75)
    for text, line in zip(box.get_texts(), lines):
        text.set(text=line.get_label(), **PLAIN)


def penalty_axis(ax: Axes, penalties: np.ndarray) -> None:
    """A logarithmic x axis that has room for a penalty of 0."""
    positive = penalties[penalties > 0]
    if len(positive) == len(penalties) > 0:
        ax.set_xscale("log")
        if positive.max() < 100 * positive.min():  # matplotlib's own labels would collide
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(NullFormatter())
    elif len(positive):
        ax.set_xscale("symlog", linthresh=positive.min())
        ax.set_xlim(left=-0.2 * positive.min())

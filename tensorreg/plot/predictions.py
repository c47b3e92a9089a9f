"""Predictions beside the truth."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tensorreg.labels.outputs import to_numpy
from tensorreg.plot.style import (
    BLUE,
    GREY,
    MANY_POINTS,
    PALETTE,
    WIDTH,
    annotate,
    label_entries,
    new_figure,
)


def scores_by_class(y: Any, scores: Any, classes: Any = None) -> Figure:
    """Decision scores, best out of fold, in a strip for each true class with its median.

    Parameters
    ----------
    y : array of shape (n_samples,)
        The true classes.
    scores : array of shape (n_samples,) or (n_samples, n_classes)
        As `decision_function` gives them. Of several, the lead of the true class over the best other is
        drawn.
    classes : list, optional
        The order of those columns; by default the sorted labels.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown or saved; `savefig` does that.

    Examples
    --------
    >>> figure = scores_by_class(["a", "a", "b", "b"], [-1.0, -0.2, 0.4, 1.5])
    """
    y, scores = to_numpy(y).ravel(), to_numpy(scores).astype(float)
    classes = np.unique(y) if classes is None else to_numpy(classes)
    if scores.shape not in ((len(y),), (len(y), len(classes))):
        raise ValueError(
            f"scores must have shape ({len(y)},) or ({len(y)}, {len(classes)}); got {scores.shape}."
        )
    members, heading = y[:, None] == classes, "score"
    if scores.ndim == 2:
        own, other = (np.where(chosen, scores, -np.inf).max(1) for chosen in (members, ~members))
        scores, heading = own - other, "lead of the true class"
    width = float(np.clip(0.35 * len(classes), 4.5, WIDTH))
    figure, [[ax]] = new_figure(size=(width, 3.3))
    jitter = np.random.default_rng(0).uniform(-0.22, 0.22, len(y))
    for position, chosen in enumerate((members & np.isfinite(scores)[:, None]).T):
        if chosen.any():
            colour = PALETTE[position % len(PALETTE)]
            ax.scatter(position + jitter[chosen], scores[chosen], color=colour, **dots(len(y)))
            ax.hlines(
                np.median(scores[chosen]), position - 0.33, position + 0.33, color="black", linewidth=1.5
            )
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    ax.set_xlim(-0.6, len(classes) - 0.4)
    label_entries(ax.xaxis, classes, members.sum(0), width - 0.7)
    annotate(ax, x="true class", y=heading)
    return figure


def predicted_vs_observed(y: Any, predictions: Any) -> Figure:
    """Predictions, best out of fold, against the observed values, with the line on which they are equal.

    Parameters
    ----------
    y, predictions : arrays of shape (n_samples,)
        What was observed, and what was predicted.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown or saved; `savefig` does that.

    Examples
    --------
    >>> figure = predicted_vs_observed([1.0, 2.0, 3.0], [1.2, 1.7, 3.1])
    """
    y, predictions = to_numpy(y).astype(float).ravel(), to_numpy(predictions).astype(float).ravel()
    if len(y) != len(predictions) or not len(y):
        raise ValueError(
            f"y and predictions must be equally long, not empty; got {len(y)} and {len(predictions)}."
        )
    figure, [[ax]] = new_figure()
    ax.scatter(y, predictions, color=BLUE, **dots(len(y)))
    ends = [np.nanmin(y), np.nanmax(y)]
    ax.plot(ends, ends, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    annotate(ax, x="observed", y="predicted")
    return figure


def dots(count: int) -> dict[str, Any]:
    many = count > MANY_POINTS
    return {"s": 4 if many else 16, "alpha": 0.3 if many else 0.65, "linewidths": 0, "rasterized": many}

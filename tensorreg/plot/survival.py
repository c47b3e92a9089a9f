"""Survival by predicted risk."""

import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import stats

from tensorreg.labels.outputs import to_numpy
from tensorreg.plot.performance import calibration_points
from tensorreg.plot.style import PALETTE, annotate, legend, new_figure


def _kaplan_meier(
    time: ArrayLike, event: ArrayLike, scores: ArrayLike, count: int
) -> list[tuple[np.ndarray, Any]]:
    """The rows and the survival function of each of `count` equal groups, from the lowest scores up."""
    times, censored = to_numpy(time).astype(float), ~to_numpy(event).astype(bool)
    parts = [rows for rows in np.array_split(np.argsort(to_numpy(scores), kind="stable"), count) if len(rows)]
    return [
        (rows, stats.ecdf(stats.CensoredData.right_censored(times[rows], censored[rows])).sf)
        for rows in parts
    ]


def survival_curves(time: ArrayLike, event: ArrayLike, risk: ArrayLike) -> Figure:
    """Kaplan–Meier curves of the thirds of the samples with the lowest, middle and highest risk.

    Parameters
    ----------
    time, event : arrays of shape (n,)
        Each sample's time, and whether it ended in the event.
    risk : array of shape (n,)
        Its held-out prediction.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = survival_curves([5, 8, 3, 9, 1, 4], [1, 0, 1, 0, 1, 1], [0.2, -1, 0.5, -0.7, 1.4, 0.1])
    """
    figure, [[ax]] = new_figure()
    for (rows, curve), name, colour in zip(
        _kaplan_meier(time, event, risk, 3), ("low", "middle", "high"), (0, 6, 1)
    ):
        steps = np.r_[0, curve.quantiles], np.r_[1, curve.probabilities]
        ax.step(
            *steps, where="post", color=PALETTE[colour], linewidth=1.4, label=f"{name} risk ({len(rows):,})"
        )
    legend(ax)
    annotate(ax, x="time", y="share without the event")
    return figure


def survival_calibration(time: ArrayLike, event: ArrayLike, survival: ArrayLike, horizon: float) -> Figure:
    """The Kaplan–Meier share without the event at `horizon` against the predicted one, in five groups.

    Parameters
    ----------
    time, event : arrays of shape (n,)
        Each sample's time, and whether it ended in the event.
    survival : array of shape (n,)
        Its held-out chance of no event by `horizon`.
    horizon : float
        A time.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = survival_calibration([5, 8, 3, 9, 1], [1, 0, 1, 0, 1], [0.6, 0.9, 0.4, 0.8, 0.1], 4.0)
    """
    points = []
    for rows, curve in _kaplan_meier(time, event, survival, 5):
        with warnings.catch_warnings(action="ignore"):  # a curve at 0 has no interval
            interval = curve.confidence_interval()
        points.append(
            [
                to_numpy(survival)[rows].mean(),
                *(each.evaluate(horizon) for each in (curve, interval.low, interval.high)),
            ]
        )
    return calibration_points(*np.transpose(points))

"""How well predictions discriminate, how well they are calibrated, and where they err."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import stats
from sklearn import metrics

from tensorreg.labels.outputs import to_numpy
from tensorreg.plot.predictions import dots
from tensorreg.plot.style import BLUE, GREY, PALETTE, annotate, legend, new_figure, shown

_SQUARE, _MOST_NAMED = (3.7, 3.4), 7


def roc_curve(
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]], sample_weight: ArrayLike | None = None
) -> Figure:
    """Sensitivity against one minus specificity, over all thresholds.

    Parameters
    ----------
    curves : dict
        For each curve's name, whether each sample is positive, and its held-out score; both (n,).
    sample_weight : array of shape (n,), optional
        The samples' weights.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = roc_curve({"model": ([0, 0, 1, 1], [0.1, 0.6, 0.4, 0.9])})
    """
    figure, [[ax]] = new_figure(size=_SQUARE)
    for place, (name, (positive, scores)) in enumerate(curves.items()):
        finite = np.nan_to_num(to_numpy(scores).astype(float))
        false, true, _ = metrics.roc_curve(
            to_numpy(positive).astype(bool), finite, sample_weight=sample_weight
        )
        ax.plot(false, true, color=PALETTE[place % len(PALETTE)], linewidth=1.4, label=shown(name))
    if 1 < len(curves) <= _MOST_NAMED:
        legend(ax)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    annotate(ax, x="1 − specificity", y="sensitivity")
    return figure


def calibration_curve(positive: ArrayLike, probabilities: ArrayLike, bins: int | None = None) -> Figure:
    """The observed share of positives against the predicted one, in bins of equal count, with 95% intervals.

    Parameters
    ----------
    positive : array of shape (n,)
        Whether each sample is positive.
    probabilities : array of shape (n,)
        Its held-out probability of being so.
    bins : int, optional
        By default one for every 20 samples, from 3 to 10.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = calibration_curve([0, 0, 1, 1, 1, 0], [0.1, 0.6, 0.4, 0.9, 0.8, 0.2])
    """
    hits, shares = to_numpy(positive).astype(bool), to_numpy(probabilities).astype(float)
    edges = np.quantile(shares, np.linspace(0, 1, (bins or int(np.clip(len(hits) // 20, 3, 10))) + 1)[1:-1])
    places, points = np.searchsorted(edges, shares), []
    for own in (places == place for place in np.unique(places)):
        interval = stats.binomtest(int(hits[own].sum()), int(own.sum())).proportion_ci(method="wilson")
        points.append([shares[own].mean(), hits[own].mean(), interval.low, interval.high])
    return calibration_points(*np.transpose(points))


def calibration_points(
    predicted: np.ndarray, observed: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Figure:
    figure, [[ax]] = new_figure(size=_SQUARE)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    ax.vlines(predicted, low, high, color=GREY, linewidth=1.5)
    ax.plot(predicted, observed, "o-", color=BLUE, linewidth=1, markersize=4.5)
    annotate(ax, x="predicted probability", y="observed share")
    return figure


def decision_curve(
    positive: ArrayLike, probabilities: Mapping[str, ArrayLike], sample_weight: ArrayLike | None = None
) -> Figure:
    """The net benefit of acting where the probability reaches a threshold (Vickers and Elkin 2006).

    The net benefit is the share of true positives, less that of false positives times the threshold's odds.
    A model helps where its curve lies above those of acting on all and on none. That reading needs the share
    of positives to be that of the population in which the model would be used.

    Parameters
    ----------
    positive : array of shape (n,)
        Whether each sample is positive.
    probabilities : dict
        For each curve's name, the held-out probabilities of being so, (n,).
    sample_weight : array of shape (n,), optional
        The samples' weights.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = decision_curve([0, 0, 1, 1], {"model": [0.1, 0.6, 0.4, 0.9]})
    """
    hits = to_numpy(positive).astype(bool)
    weights = None if sample_weight is None else to_numpy(sample_weight)
    thresholds = np.linspace(0.01, 0.99, 99)[:, None]
    worth = np.where(hits, 1, -thresholds / (1 - thresholds))
    figure, [[ax]] = new_figure(size=_SQUARE)
    for place, (name, shares) in enumerate(probabilities.items()):
        benefit = np.average(worth * (to_numpy(shares) >= thresholds), 1, weights)
        ax.plot(thresholds, benefit, color=PALETTE[place % len(PALETTE)], linewidth=1.4, label=shown(name))
    ax.plot(thresholds, np.average(worth, 1, weights), color=GREY, linewidth=0.8, label="act on all")
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--", label="act on none")
    top = max(np.average(hits, weights=weights), 0.01)
    ax.set_ylim(-0.2 * top, 1.1 * top)
    legend(ax)
    annotate(ax, x="threshold probability", y="net benefit")
    return figure


def residuals(y: ArrayLike, predictions: ArrayLike) -> Figure:
    """Observed less predicted values against the predictions. A bend or a funnel shows a poor model.

    Parameters
    ----------
    y, predictions : arrays of shape (n,)
        The observed values, and their held-out predictions.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = residuals([1.0, 2.0, 3.0], [1.2, 1.7, 3.1])
    """
    observed, predicted = (to_numpy(each).astype(float).ravel() for each in (y, predictions))
    figure, [[ax]] = new_figure()
    ax.scatter(predicted, observed - predicted, color=BLUE, **dots(len(observed)))
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    annotate(ax, x="predicted", y="observed − predicted")
    return figure

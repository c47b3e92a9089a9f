"""How a self-tuning model scored its candidates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from sklearn.utils.validation import check_is_fitted

from tensorreg.models.parafac.tuning import SparseCPCV
from tensorreg.models.surf.estimators import SURFRegressor
from tensorreg.plot.style import (
    GREY,
    PALETTE,
    annotate,
    label_entries,
    legend,
    new_figure,
    new_panels,
    penalty_axis,
)

Results = dict[str, np.ndarray]

_MOST_COMPONENTS = 6
_CRITERIA = {"cv": "held-out deviance", "bic": "BIC", "aic": "AIC", "t": "held-out t statistic"}


def validation_curve(model: Any) -> Figure:
    """The selection criterion of a self-tuning model against its penalty, with the choice circled.

    There is a curve for each rank and `l1_ratio` of a GLM, each `l2` of DWD at its chosen rank, and each of
    the first components of SURF.

    Parameters
    ----------
    model : fitted estimator
        A tuned GLM, DWD, SURF or PARAFAC.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown or saved; `savefig` does that.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorGLMCV
    >>> figure = validation_curve(TensorGLMCV([1]).fit(X, y))
    """
    results = _results(model)
    values, heading = _criterion(model, results)
    penalty = "alpha" if "alpha" in results else "l1"
    chosen = chosen_rows(model)
    figure, [[ax]] = new_figure()
    lines = _lines(model, results, chosen)
    for index, (name, rows) in enumerate(lines.items()):
        rows = np.flatnonzero(rows & np.isfinite(values))
        rows = rows[np.argsort(results[penalty][rows])]
        style: dict[str, Any] = {"marker": "o" if len(rows) <= 30 else "", "markersize": 3, "linewidth": 1.2}
        ax.plot(
            results[penalty][rows], values[rows], color=PALETTE[index % len(PALETTE)], label=name, **style
        )
    drawn = np.any(list(lines.values()), 0) & np.isfinite(values)
    chosen = [row for row in chosen if drawn[row]]
    ax.scatter(results[penalty][chosen], values[chosen], 80, "none", edgecolors="black", zorder=3)
    penalty_axis(ax, results[penalty][drawn])
    if drawn.any() and values[drawn].max() > 20 * values[drawn].min() > 0 and "t" not in results:
        ax.set_yscale("log")
    annotate(ax, x=penalty, y=heading)
    if len(lines) > 1:
        legend(ax)
    return figure


def penalty_grid(model: Any) -> Figure:
    """The criterion of a `MultiwayDWDCV` over `l1` and `l2`, a panel per rank, with the choice framed.

    Parameters
    ----------
    model : MultiwayDWDCV
        Fitted.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown or saved; `savefig` does that.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import MultiwayDWDCV
    >>> figure = penalty_grid(MultiwayDWDCV(cv=3).fit(X, y > 0))
    """
    results = _results(model)
    if "l2" not in results:
        raise ValueError(f"{type(model).__name__} has no grid of l1 and l2; use validation_curve.")
    values, heading = _criterion(model, results)
    values = np.where(np.isfinite(values), values, np.nan)
    (l1s, across), (l2s, up) = (np.unique(results[name], return_inverse=True) for name in ("l1", "l2"))
    ranks, [best] = np.unique(results["rank"]), chosen_rows(model)
    figure, axes = new_panels(len(ranks), 3, 3.3)
    limits: dict[str, Any] = {"vmin": np.nanmin(values), "vmax": np.nanmax(values)}
    for ax, rank in zip(axes, ranks):
        grid, rows = np.full((len(l2s), len(l1s)), np.nan), results["rank"] == rank
        grid[up[rows], across[rows]] = values[rows]
        image = ax.imshow(
            grid,
            "YlGnBu" if model.criterion == "t" else "YlGnBu_r",
            aspect="auto",
            origin="lower",
            interpolation="nearest",
            **limits,
        )
        if rows[best]:
            _frame(ax, across[best], up[best])
        label_entries(ax.xaxis, l1s, np.ones(len(l1s)), 2.4)
        label_entries(ax.yaxis, l2s, np.ones(len(l2s)), 2.4)
        annotate(ax, f"rank {rank}", "l1", "l2")
    bar = figure.colorbar(image, ax=axes)
    bar.ax.tick_params(labelsize=8, color=GREY)
    annotate(bar.ax, y=heading)
    return figure


def chosen_rows(model: Any) -> list[int]:
    """The row of `cv_results_` that was chosen; for SURF, one for each component."""
    results = _results(model)
    if isinstance(model, SURFRegressor):
        return [
            int(np.where(results["rank"] == number, np.abs(results["l1"] - l1), np.inf).argmin())
            for number, l1 in enumerate(model.l1_, 1)
        ]
    # `rank_` leaves out components that died, so it cannot name the row.
    names = [name for name in ("alpha", "l1_ratio", "l1", "l2") if name in results]
    rows = np.flatnonzero(np.all([results[name] == getattr(model, f"{name}_") for name in names], 0))
    return [int(rows[np.nan_to_num(results["mean_score"][rows], nan=-np.inf).argmax()])]


def _results(model: Any) -> Results:
    check_is_fitted(model)
    if getattr(model, "cv_results_", None) is None:
        raise ValueError(
            f"This {type(model).__name__} was fitted at a given penalty, so it scored no candidates."
        )
    return model.cv_results_


def _criterion(model: Any, results: Results) -> tuple[np.ndarray, str]:
    """The scores in their own sign, and their name."""
    scores, criterion = results["mean_score"], getattr(model, "criterion", "")
    if criterion != "bic" and isinstance(model, SparseCPCV | SURFRegressor):
        return -scores, "held-out mean squared error"
    return scores if criterion == "t" else -scores, _CRITERIA.get(criterion, "held-out error")


def _lines(model: Any, results: Results, chosen: list[int]) -> dict[str, np.ndarray]:
    """The rows of each curve, by its name."""
    ranks = results["rank"]
    if isinstance(model, SparseCPCV):
        return {"path": np.ones(len(ranks), dtype=bool)}
    if isinstance(model, SURFRegressor):
        return {
            f"component {number}" + ("" if number <= len(chosen) else ", not kept"): ranks == number
            for number in np.unique(ranks)[:_MOST_COMPONENTS]
        }
    if "l2" in results:
        return {
            f"l2 = {l2:g}": (results["l2"] == l2) & (ranks == ranks[chosen[0]])
            for l2 in np.unique(results["l2"])
        }
    ratios = results["l1_ratio"]
    return {
        f"rank {rank}" + (f", l1_ratio {ratio:g}" if np.ptp(ratios) else ""): (ranks == rank)
        & (ratios == ratio)
        for ratio, rank in dict.fromkeys(zip(ratios, ranks))
    }


def _frame(ax: Axes, column: int, row: int) -> None:
    corner = (column - 0.5, row - 0.5)
    ax.add_patch(
        Rectangle(corner, 1, 1, fill=False, edgecolor=PALETTE[1], linewidth=2.5, clip_on=False, zorder=3)
    )

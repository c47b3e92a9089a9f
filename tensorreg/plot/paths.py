"""Solutions from strong to weak penalties."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from tensorreg.estimator.arguments import check_integer
from tensorreg.models.parafac.tuning import SparseCPCV, SparseCPPath
from tensorreg.models.surf.estimators import SURFRegressor
from tensorreg.models.surf.path import SURFPath
from tensorreg.plot.modes import read_modes
from tensorreg.plot.style import (
    BLUE,
    GREY,
    PALETTE,
    annotate,
    legend,
    new_panels,
    notice,
    penalty_axis,
    shown,
)

_MOST_STEPS, _MOST_ENTRIES, _NAMED_ENTRIES = 200, 40, 5
_CHOICE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": "--"}


def solution_path(source: Any, components: int = 2) -> Figure:
    """The path of a `SURFRegressor` or a `SparseCPCV`, or the result of `surf_path` or `sparse_cp_path`.

    For SURF it draws the largest entries of the first `components` against their ℓ1 norm; for PARAFAC the
    components' weights, the rank and the error against `alpha`. A dashed line marks an estimator's choice.

    Parameters
    ----------
    source : fitted estimator or path
        What to draw.
    components : int
        For SURF, how many of the first components to draw.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown or saved; `savefig` does that.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import surf_path
    >>> figure = solution_path(surf_path(X, y, max_steps=50))
    """
    check_integer("components", components)
    if isinstance(source, BaseEstimator):
        check_is_fitted(source)
    if isinstance(source, SparseCPCV):
        return _decomposition_path(source.path_, source.alpha_)
    if isinstance(source, SparseCPPath):
        return _decomposition_path(source, None)
    if isinstance(source, SURFRegressor):
        paths, choices = source.paths_[:components], list(source.l1_)
        labels = [mode.labels for mode in read_modes(source)]
    elif isinstance(source, SURFPath):
        paths, choices, labels = [source] if len(source) else [], [None], [None] * len(source.shape)
    else:
        raise ValueError(
            f"A {type(source).__name__} keeps no solution path; SURFRegressor and SparseCPCV do."
        )
    if not paths:
        return notice("The path is empty: no entry is worth a step.")
    figure, axes = new_panels(len(paths), 2, 3.3)
    for number, (ax, path, l1) in enumerate(zip(axes, paths, choices), 1):
        _entry_path(ax, path, l1, labels)
        annotate(
            ax, None if l1 is None else f"component {number}, in the order found", "ℓ1 norm", "coefficient"
        )
    return figure


def _entry_path(ax: Axes, path: Any, l1: float | None, labels: list[np.ndarray | None]) -> None:
    chosen = len(path) - 1 if l1 is None else int(np.flatnonzero(path.lambdas >= l1).max(initial=0))
    steps = np.unique(np.linspace(0, len(path) - 1, _MOST_STEPS).astype(int))
    # Those that lead at the choice come first, then those that enter later.
    leaders = [*_largest_entries(path.factors(chosen)), *_largest_entries(path.factors(-1))]
    entries = list(dict.fromkeys(leaders))
    index = np.array(entries, dtype=int).reshape(-1, len(labels)).T
    values = np.array([np.prod([f[at] for f, at in zip(path.factors(step), index)], 0) for step in steps])
    for place, (entry, line) in enumerate(zip(entries, values.T)):
        if place < _NAMED_ENTRIES:
            name = " × ".join(
                str(at) if known is None else shown(known[at], 12) for known, at in zip(labels, entry)
            )
            ax.plot(path.l1_norms[steps], line, color=PALETTE[place], linewidth=1.4, label=name, zorder=3)
        else:
            ax.plot(path.l1_norms[steps], line, color=GREY, linewidth=0.5)
    if l1 is not None:
        ax.axvline(path.l1_norms[chosen], **_CHOICE)
    legend(ax, list(ax.lines)[: min(len(entries), _NAMED_ENTRIES)])


def _largest_entries(vectors: list[np.ndarray]) -> list[tuple[int, ...]]:
    """The largest non-zero entries of an outer product, found without forming it."""
    best: list[tuple[float, tuple[int, ...]]] = [(1.0, ())]
    for sizes in map(np.abs, vectors):
        top = [int(at) for at in np.argsort(-sizes)[:_MOST_ENTRIES] if sizes[at]]
        longer = [(size * float(sizes[at]), (*entry, at)) for size, entry in best for at in top]
        best = sorted(longer, reverse=True)[:_MOST_ENTRIES]
    return [entry for _, entry in best]


def _decomposition_path(path: Any, chosen: float | None) -> Figure:
    table = path.table
    alphas, most = table["alpha"], int(table["rank"].max())
    weights = np.array([np.pad(found, (0, most - len(found))) for found, _ in path.solutions])
    figure, (sizes, ranks, errors) = new_panels(3, 3, 2.9)
    sizes.plot(alphas, weights, color=BLUE, linewidth=1)
    ranks.plot(alphas, table["rank"], color=BLUE, linewidth=1.2, marker="o", markersize=3)
    ranks.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    errors.plot(alphas, table["error"], color=BLUE, linewidth=1.2, label="penalised")
    errors.plot(alphas, table["refit_error"], color=PALETTE[1], linewidth=1.2, label="refitted")
    legend(errors)
    for ax, heading in zip((sizes, ranks, errors), ("component weight", "rank", "relative error")):
        penalty_axis(ax, alphas)
        annotate(ax, x="alpha", y=heading)
        if chosen is not None:
            ax.axvline(chosen, **_CHOICE)
    return figure

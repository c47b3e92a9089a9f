"""The result of `evaluate_along`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tensorreg.outcomes.scores import score_called

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVEL = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class AlongEvaluation:
    """How well X predicts in each window along one mode. `evaluate_along` makes it.

    Attributes
    ----------
    windows : ndarray of shape (n_windows,)
        The label at each window's centre, or each band's name.
    scores : ndarray of shape (n_windows,)
        The held-out headline score in each.
    intervals : ndarray of shape (n_windows, 2)
        Its 95% interval, which is not corrected for the number of windows.
    pvalues : ndarray of shape (n_windows,)
        Family-wise: if X predicts in no window, the chance that any is at most p is p. They are NaN
        without permutations.
    null_maxima : ndarray of shape (n_permutations,)
        Each permutation's highest score.
    generalization : ndarray of shape (n_windows, n_windows) or None
        The score of the model of each row's window on the samples of each column's window.
    reference : float
        The score without X: of the covariates alone, or of chance.
    score_name, mode_name : str
        Which score that is, such as "auc", and the mode.
    table : DataFrame
        A row for each `window`: its `first` and `last` label, `score`, `lower`, `upper` and `pvalue`.
    methods : str
        Sentences on what was done, to adapt for a paper.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorRidge, evaluate_along
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 5))
    >>> evaluate_along(TensorRidge(), X, X[:, 0, 3], mode=2, n_permutations=19).table.shape
    (5, 7)
    """

    windows: np.ndarray
    ends: np.ndarray  # (n_windows, 2): the first and the last label of each
    scores: np.ndarray
    find_intervals: Callable[[], np.ndarray]  # They take as long as the fits, so they wait to be asked for.
    null_maxima: np.ndarray
    reference: float
    score_name: str
    mode_name: str
    methods: str
    generalization: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def intervals(self) -> np.ndarray:
        return self.find_intervals()

    @property
    def pvalues(self) -> np.ndarray:
        if not len(self.null_maxima):
            return np.full(len(self.scores), np.nan)
        # A tie but for rounding is one, and a score that is not defined counts against the window.
        reached = ~(self.null_maxima < self.scores[:, None] - 1e-9)
        return (1 + reached.sum(1)) / (1 + len(self.null_maxima))

    @property
    def table(self) -> pd.DataFrame:
        columns = {"window": self.windows, "first": self.ends[:, 0], "last": self.ends[:, 1]}
        columns |= {"score": self.scores, "lower": self.intervals[:, 0], "upper": self.intervals[:, 1]}
        return pd.DataFrame(columns | {"pvalue": self.pvalues})

    def plot(self) -> "Figure":
        """The scores with their intervals and significant windows, beside any matrix of generalisation."""
        from tensorreg.plot.along import scores_along  # Matplotlib is slow to import

        heading = score_called(self.score_name).heading
        significant = self.pvalues <= LEVEL
        curve = (self.windows, self.scores, self.intervals, significant, self.reference)
        return scores_along(*curve, self.generalization, x=self.mode_name, y=heading)

    def __repr__(self) -> str:
        if np.isnan(self.scores).all():
            return "The held-out predictions could not be scored."
        best = int(np.nanargmax(self.scores))
        name = self.windows[best]
        where = f"{name:g}" if self.windows.dtype.kind == "f" else name
        text = (
            f"The {score_called(self.score_name).called} is highest at {self.mode_name} {where}: "
            f"{self.scores[best]:z.3f}, against {self.reference:z.3f} without X."
        )
        if not len(self.null_maxima):
            return f"{text} No window was tested, as there were no permutations."
        count = int((self.pvalues <= LEVEL).sum())
        return (
            f"{text} X predicts in {count} of {len(self.scores)} windows, at a family-wise error of {LEVEL}."
        )

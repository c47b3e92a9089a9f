"""A path of decompositions, as the user gets it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tensorreg.models.parafac.forms.form import Form
from tensorreg.models.parafac.solver.descent import fits_on_host
from tensorreg.models.parafac.solver.path import Path, bic
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.problem import Penalised
from tensorreg.selection.results import cv_results


@dataclass(frozen=True)
class SparseCPPath:
    """Decompositions along rising penalties.

    `table` has a row per penalty, and suits `pandas.DataFrame`. Its columns are `alpha`, `rank`, `zeros` (in
    the surviving components), `error` (‖Z − X‖/‖Z‖ on the observed entries), `n_iter`, `refit_error`,
    `refit_n_iter`, `bic` (of the refit) and `converged`. `solutions` and `refits` hold (weights, factors).
    For coupled arrays `factors` is a dict, in which each array's last factor is not of unit length.
    """

    table: dict[str, np.ndarray]
    solutions: list[tuple[np.ndarray, list[np.ndarray]]]
    refits: list[tuple[np.ndarray, list[np.ndarray]]]
    l1_ratio: float

    def reordered(self, order: Sequence[int]) -> Self:
        """The path with its modes in this order."""
        solutions, refits = (
            [(weights, [factors[mode] for mode in order]) for weights, factors in forms]
            for forms in (self.solutions, self.refits)
        )
        return replace(self, solutions=solutions, refits=refits)


def describe_path(path: Path, form: Form[Any], entries: Penalised, plan: Plan) -> SparseCPPath:
    total = entries.total or 1.0
    fits = fits_on_host(path.fits)
    refits = fits if path.refits is path.fits else fits_on_host(path.refits)
    rows = [
        {
            "alpha": alpha,
            "rank": fit.rank,
            "zeros": int((fit.stack == 0).sum()),
            "error": (fit.squared_error / total) ** 0.5,
            "n_iter": fit.n_iter,
            "refit_error": (again.squared_error / total) ** 0.5,
            "refit_n_iter": 0 if again is fit else again.n_iter,
            "bic": bic(entries, again),
            "converged": fit.converged and again.converged,
        }
        for alpha, fit, again in zip(path.alphas, fits, refits)
    ]
    solutions, refitted = ([form.cp_form(fit, entries, plan) for fit in each] for each in (fits, refits))
    return SparseCPPath(cv_results(rows), solutions, refitted, path.penalty.l1_ratio)

"""Multiway sparse distance weighted discrimination at a given rank and penalties."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

from tensorreg.block.given import warm_starts
from tensorreg.block.setup import usable_rank
from tensorreg.estimator.arguments import check_flags, check_integer, check_number
from tensorreg.models.dwd.base import BaseDWD
from tensorreg.models.dwd.solve import Task, build_problem, choose_starts, solve
from tensorreg.runtime.docstrings import documented
from tensorreg.study.study import Study


@documented()
@dataclass(eq=False, repr=False)
class MultiwayDWD(BaseDWD):
    """A large-margin classifier whose coefficient array B has CP rank `rank` (Guo et al. 2023).

    Minimises mean V(y·η) + `l1`·Σ_r Π_d ‖u_dr‖₁ + (`l2`/2)·‖B‖², where V(u) is 1 − u up to ½ and 1/(4u)
    beyond. With more than two classes, each is fitted against the rest.

    Parameters
    ----------
    rank : int
        The number of components, for each class if there are more than two.
    l1, l2 : float
        The strengths of the two penalties. They are in the units of X unless `standardize` is set.
    penalty : str
        "mixed", as above, or "separable", which has Σ_r Π_d ‖u_dr‖² in place of ‖B‖².
    init : str, array or factors
        "auto" (from the data), "random" (the paper's), an array shaped as `coef_`, factors, or (weights,
        factors).
    n_init : int or "auto"
        The number of starts. "auto" is 1 to 3 from the data, or 5 random ones; further ones are random.
        Unless it is 3 or less, a small problem's fit from the data is then challenged by batches of others.
    warm_start, class_weight, fit_intercept, standardize
    tol : float
        Stop when a sweep changes the objective by less than about the share `tol`².
    max_iter, device, random_state, verbose, missing, symmetric

    Attributes
    ----------
    classes_, coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    objective_ : float
        The objective at the fit, summed over the classes' fits.
    n_iter_, converged_, module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = MultiwayDWD(l1=0.01).fit(X, y > 0)
    >>> model.coef_.shape, model.predict(X[:5]).shape
    ((4, 3), (5,))
    """

    rank: int = 1
    _: KW_ONLY
    l1: float = 0.0
    l2: float = 1.0
    penalty: str = "mixed"
    init: Any = "auto"
    n_init: int | str = "auto"
    warm_start: bool = False
    class_weight: Any = None
    fit_intercept: bool = True
    standardize: bool = False
    tol: float = 1e-4
    max_iter: int = 500
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "error"
    symmetric: bool = False

    def fit(self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None) -> Self:
        """Fit to X of shape (n, p₁, …, p_D) and any labels. Covariates are not penalised."""
        return self._fit_given(X, y, covariates, sample_weight)

    def _learn(self, study: Study) -> None:
        rank = check_integer("rank", self.rank)
        penalties = self._fitted_penalties()
        check_flags(self, "warm_start")
        inputs, _ = self._prepare(study)
        task = Task.of(inputs, self.fit_intercept, self.class_weight)
        samples = inputs.samples

        problem = build_problem(self, task, inputs.weights[None], *penalties)
        rank = usable_rank(rank, samples.sample_shape)
        fresh = partial(choose_starts, self, task, problem, rank)
        warm = self.warm_start and self.__sklearn_is_fitted__()
        if warm:
            starts = warm_starts(self.module_, samples, problem, task.effects, rank, task.outputs, fresh)
        else:
            starts = fresh()
        self._keep_solution(task, problem, solve(self, task, problem, starts, thorough=not warm))

    def _fitted_penalties(self) -> tuple[float, float]:
        return check_number("l1", self.l1), check_number("l2", self.l2)

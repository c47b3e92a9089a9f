"""The tensor GLM at a given rank and penalty."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from tensorreg.estimator.inputs import Inputs
from tensorreg.models.glm.base import BaseGLM, LabelGLM, NumericGLM
from tensorreg.models.glm.solve import solve
from tensorreg.models.glm.wald.firth import solve_firth
from tensorreg.outcomes.base import Outcome
from tensorreg.runtime.docstrings import documented


class FixedGLM(BaseGLM):
    alpha: float
    l1_ratio: float

    def fit(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, offset: Any = None
    ) -> Self:
        """Fit to X of shape (n, p₁, …, p_D). `offset` is added to η as it is; covariates are unpenalised."""
        return self._fit_given(X, y, covariates, sample_weight, offset=offset)

    def _fit_inputs(self, inputs: Inputs, outcome: Outcome) -> None:
        if self.firth and self.symmetric:
            raise ValueError("firth=True does not allow for tied modes. Use it without symmetric=True.")
        task = self._task_of(inputs, outcome)
        fit = solve_firth(self, task) if self.firth else solve(self, task)
        self._keep_solved(self, task, fit, outcome, self.l1_ratio)

    def _fitted_penalty(self) -> tuple[float, float]:
        return float(self.alpha), self.l1_ratio


@documented()
@dataclass(eq=False, repr=False)
class TensorGLM(FixedGLM, NumericGLM):
    """A generalised linear model whose coefficient array has CP rank `rank` (Zhou, Li and Zhu 2013).

    Minimises deviance / (2n) + Σ P(|β|) over the entries β of the factors.

    Parameters
    ----------
    rank : int
        The number of components; with more than two classes, for each class.
    family : str
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian" or "cox". A y of `event` and `time`
        gives Cox's model under the default too. Its loss is minus the log partial likelihood over n.
    link : str
        "auto" is the identity for the Gaussian, the logit for the binomial, and else the log.
    alpha : float
        The penalty's strength; 0 is maximum likelihood.
    penalty : str
        "elasticnet", "power", "scad" or "mcp".
    l1_ratio : float
        The elastic net's share of lasso; 0 is ridge.
    penalty_shape : float, optional
        The power's exponent (default 1), or the knot of SCAD (3.7) or MCP (3).
    nonnegative : bool
        Keep every factor entry at or above zero.
    init : str, array or factors
        "auto" (from the data), "random", an array shaped as `coef_`, factors, or (weights, factors).
    n_init : int or "auto"
        The number of starts. "auto" is 1 to 3, and then a search for a lower minimum if X is small.
    warm_start, fit_intercept, standardize
    tol : float
        Stop when a sweep moves η by less than this share of the residual.
    max_iter, device, random_state, verbose, missing
    firth : bool
        Reduce the bias of an unpenalised binomial or multinomial fit (Firth 1993), so that its intervals
        cover with few samples.
    penalty_unit : float
        The size of a factor entry that a mixed elastic net, SCAD and MCP count as 1.
    symmetric

    Attributes
    ----------
    coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    objective_, n_iter_, converged_
    module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = TensorGLM(rank=1, alpha=0.01).fit(X, y)
    >>> model.coef_.shape, model.score(X, y) > 0.9
    ((4, 3), True)
    """

    rank: int = 1
    _: KW_ONLY
    family: str = "gaussian"
    link: str = "auto"
    alpha: float = 0.0
    penalty: str = "elasticnet"
    l1_ratio: float = 1.0
    penalty_shape: float | None = None
    nonnegative: bool = False
    init: Any = "auto"
    n_init: int | str = "auto"
    warm_start: bool = False
    fit_intercept: bool = True
    standardize: bool = False
    tol: float = 1e-3
    max_iter: int = 500
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "error"
    firth: bool = False
    penalty_unit: float = 1.0
    symmetric: bool = False


@documented(TensorGLM)
@dataclass(eq=False, repr=False)
class TensorLogisticRegression(FixedGLM, LabelGLM):
    """`TensorGLM` for class labels: binomial for two, and multinomial beyond, with `rank` components a class.

    Parameters
    ----------
    rank, link, alpha, penalty, l1_ratio, penalty_shape, nonnegative, init, n_init, warm_start
    class_weight, fit_intercept, standardize, tol, max_iter, device, random_state, verbose, missing
    firth, penalty_unit, symmetric

    Attributes
    ----------
    classes_, coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    objective_, n_iter_, converged_
    module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = TensorLogisticRegression(alpha=0.02).fit(X, y > 0)
    >>> model.coef_.shape, model.predict(X[:5]).shape
    ((4, 3), (5,))
    """

    rank: int = 1
    _: KW_ONLY
    link: str = "auto"
    alpha: float = 0.0
    penalty: str = "elasticnet"
    l1_ratio: float = 1.0
    penalty_shape: float | None = None
    nonnegative: bool = False
    init: Any = "auto"
    n_init: int | str = "auto"
    warm_start: bool = False
    class_weight: Any = None
    fit_intercept: bool = True
    standardize: bool = False
    tol: float = 1e-3
    max_iter: int = 500
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "error"
    firth: bool = False
    penalty_unit: float = 1.0
    symmetric: bool = False

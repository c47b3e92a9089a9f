"""The survival estimator."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from tensorreg.estimator.arguments import check_number, check_option
from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.learner import HazardMixin
from tensorreg.models.auto.estimators import BaseAuto
from tensorreg.models.ridge.estimators import TensorRidge
from tensorreg.models.ridge.outcomes.cox import fit_exactly
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.survival import Survival
from tensorreg.runtime.docstrings import documented


@documented()
@dataclass(eq=False, repr=False)
class AutoTensorSurvival(HazardMixin, BaseAuto):
    """Cox's proportional hazards model of right-censored times, with auto's coefficient.

    The blend of the structured ridge and the sparse low-rank model takes a Newton step on the partial
    likelihood. Its scale and the covariates' coefficients then maximise that likelihood on held-out scores.
    Ties are treated as Efron does.

    y is scikit-survival's structured array, or a DataFrame with the columns `event` and `time`.

    Parameters
    ----------
    candidates : "auto" or list of str
        From "ridge", "focused" and "sparse", as for `AutoTensorRegressor`.
    alpha : "auto" or float
        A number replaces the blend by the exact minimum of −2·log partial likelihood + alpha·‖coef‖². So 0 is
        the ordinary Cox model of the flattened samples.
    cv : int or splitter
        The folds of the sparse model.
    summary_rank : int
        The most components in `weights_` and `factors_`, the low-rank summary of `coef_`.
    missing, device, random_state, verbose

    Attributes
    ----------
    coef_, covariate_coef_
    intercept_ : float
        Makes the log relative hazard 0 on average over the training samples.
    event_times_, baseline_ : ndarrays of shape (n_times,)
        The distinct times of events, and the log cumulative hazard at each for a prediction of 0.
    blend_, estimators_ : dict
        Each candidate's share, and those that were fitted. Their scale is that of the step.
    weights_, factors_, converged_

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from tensorreg import AutoTensorSurvival
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4, 3))
    >>> time = rng.exponential(np.exp(-X[:, 0, 0]))
    >>> y = pd.DataFrame({"event": time < 2, "time": time.clip(max=2)})
    >>> model = AutoTensorSurvival().fit(X[:150], y[:150])
    >>> model.score(X[150:], y[150:]) > 0.65, model.predict_survival(X[150:], [0.5, 1.0]).shape
    (True, (50, 2))
    """

    candidates: Any = "auto"
    _: KW_ONLY
    alpha: float | str = "auto"
    cv: Any = 5
    summary_rank: int = 5
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "impute"

    fit_intercept = True
    _title = "Tensor survival model"
    _method = "a Cox model whose coefficient blends structured ridges and a sparse low-rank model"

    @property
    def _outcomes(self) -> tuple[str, ...]:
        return ("survival",)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        if isinstance(self.alpha, str):
            check_option("alpha", self.alpha, ("auto",))
        else:
            check_number("alpha", self.alpha)

    def _fit_outcome(self, inputs: Inputs, outcome: Outcome) -> None:
        if self.alpha == "auto" or not isinstance(outcome, Survival):
            super()._fit_outcome(inputs, outcome)
            return
        ridge = TensorRidge("independent", alpha=self.alpha, standardize=False, device=self.device)
        training, fit, baseline = fit_exactly(ridge._solve, inputs, outcome, type(self).__name__)
        attributes: dict[str, object] = {"blend_": {"ridge": 1.0}, "estimators_": {}, "priors_": None}
        attributes |= {"converged_": fit.attributes["converged_"]}
        self._keep_fit(training, replace(fit, attributes=attributes), baseline)

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The log relative hazard, (n,): higher means an earlier event."""
        return self._predictions(self._linear_predictor(X, covariates), X)

    def score(self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None) -> float:
        """Harrell's concordance: 0.5 is chance and 1 is perfect."""
        return self._headline(self._read_new_study(X, y, covariates, sample_weight))

"""The survival estimator."""

import warnings
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from tensorreg.estimator.arguments import check_number, check_option
from tensorreg.estimator.inputs import Inputs
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.models.auto.estimators import BaseAuto
from tensorreg.models.auto.parts import linear_terms
from tensorreg.models.ridge.base import Part, Rescaling, Training, held_out_score
from tensorreg.models.ridge.estimators import TensorRidge
from tensorreg.models.survival.outcome import read_survival
from tensorreg.objectives.cox import RiskSets, concordance
from tensorreg.runtime import checkpoint
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.study.matching import match_samples

_SLIGHT = 1e-3  # a ridge on standardised columns, which keeps one that orders the events perfectly finite
_LEAST_SPREAD = 0.02  # of the log hazard, so that scores without evidence still rank the samples
_EVEN, _MAX_ITER = 0.1, 200


@documented()
@dataclass(eq=False, repr=False)
class AutoTensorSurvival(BaseAuto):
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

    __metadata_request__predict_survival: ClassVar = {"covariates": True}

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
    _outcome = "survival"

    def fit(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit to X of shape (n, p₁, …, p_D). Covariates are unpenalised, and a group is held out whole."""
        _ = (
            check_option("alpha", self.alpha, ("auto",))
            if isinstance(self.alpha, str)
            else check_number("alpha", self.alpha)
        )
        given = match_samples(X, y=y, covariates=covariates, sample_weight=sample_weight, groups=groups)
        records = read_survival(given["y"])
        if not records["event"].any():
            raise ValueError("y has no event: every time is censored, so there is no hazard to learn.")
        expected = RiskSets(records["time"], records["event"], np.ones(len(records))).expected(
            np.zeros(len(records))
        )
        # These only guide the filling of gaps.
        inputs = self._read_inputs(X, np.tanh(records["event"] - expected), *list(given.values())[1:])
        checkpoint.identify(
            X=inputs.samples, groups=inputs.groups, event=records["event"], time=records["time"]
        )
        weights, table = (each.astype(np.float64) for each in fetch(inputs.weights, inputs.covariates))
        risks = RiskSets(records["time"], records["event"], weights / weights.mean())
        if not len(risks.times):
            raise ValueError("Every sample with an event has the weight 0.")
        self._risks = risks
        try:
            if isinstance(self.alpha, str):
                self._fit(self._linearised(inputs, risks, self._first_guess(inputs, risks, table.T), _EVEN))
            else:
                self._fit_exactly(inputs, RiskSets(risks.time, risks.event, weights))
        finally:
            del self._risks
        return self

    def _linearised(self, inputs: Inputs, risks: RiskSets, eta: np.ndarray, even: float) -> Training:
        """The weighted least squares of a Newton step from `eta`. A share of the curvature is `even`.

        An early event has almost no curvature of its own, and its working response would swamp the rest.
        """
        expected = risks.expected(eta)
        bend = (1 - even) * expected + even * np.average(expected, weights=risks.weights)
        weights = inputs.weights * send_like(bend, inputs.weights)
        return self._training(replace(inputs, y=eta + (risks.event - expected) / bend, weights=weights))

    def _first_guess(self, inputs: Inputs, risks: RiskSets, table: np.ndarray) -> np.ndarray:
        """Held-out log hazards from a ridge on the martingale residuals of the covariates alone."""
        training = self._linearised(inputs, risks, risks.fit(table, ridge=_SLIGHT) @ table, 1.0)
        ridge = self._twin(TensorRidge, alpha="auto")
        models = ridge._fit(training)
        score, known = held_out_score(
            training, models.fixed[0], Part(ridge, models.held_out[0], models.fit.counts)
        )
        with torch.no_grad():  # among many samples only some are held out, and the rest are hardly overfitted
            score = np.where(known, score, to_numpy(inputs.samples.score(models.coef[0])[0]))
        columns = np.vstack([score, table])
        coef = risks.fit(columns, ridge=_SLIGHT)
        return coef @ columns if coef[0] > 0 else risks.fit(table, ridge=_SLIGHT) @ table

    def _rescaling(self, training: Training, fixed: torch.Tensor, held_out: Part) -> Rescaling | None:
        if not isinstance(self.alpha, str):
            return None
        score, known = held_out_score(training, fixed, held_out)
        table, risks = to_numpy(training.given.covariates).astype(np.float64).T, self._risks
        risks = replace(risks, weights=risks.weights * known)
        gain = max(risks.fit(np.vstack([score, table]), ridge=_SLIGHT)[0], _LEAST_SPREAD / (score.std() or 1))
        slopes = risks.fit(table, gain * score, _SLIGHT)
        eta = gain * score + slopes @ table
        level = float(np.average(eta, weights=risks.weights))
        self.event_times_, self.baseline_ = risks.times, risks.baseline(eta - level)
        return Rescaling(float(gain), np.r_[-level, slopes][None])

    def _fit_exactly(self, inputs: Inputs, risks: RiskSets) -> None:
        """Newton's method with the Hessian's diagonal, each step of which is a weighted ridge."""
        ridge = TensorRidge("independent", alpha=self.alpha, standardize=False, device=self.device)
        eta, converged = np.zeros(len(risks.time)), False
        for _ in range(_MAX_ITER):
            training = self._linearised(inputs, risks, eta, _EVEN)
            with checkpoint.paused():
                models = ridge._fit(training)
            with torch.no_grad():
                new = to_numpy(ridge.module_(inputs.samples, inputs.covariates)).astype(np.float64)
            converged = float(np.ptp(new - eta)) < max(1e-7, 300 * torch.finfo(inputs.weights.dtype).eps)
            eta = new
            if converged:
                break
        coef, fixed = linear_terms(ridge)
        fixed[:, 0] -= (level := float(np.average(eta, weights=risks.weights)))
        self._keep_dense(training, coef, fixed, Part(self, models.held_out[0], models.fit.counts))
        self.event_times_, self.baseline_ = risks.times, risks.baseline(eta - level)
        self.blend_ = {"ridge": 1.0}
        self.estimators_ = {}
        self.priors_ = None
        self.converged_ = bool(converged)
        if not converged:
            message = "The Cox model did not converge: X may order the events perfectly. Raise alpha."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _sparse_stand_in(self) -> None:
        return None

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The log relative hazard, (n,): higher means an earlier event."""
        return like_input(self._linear_predictor(X, covariates), X)

    def predict_survival(self, X: Any, times: Any, covariates: Any = None) -> Any:
        """The chance that each sample has had no event by each of `times`, (n, len(times)).

        After the last event of the training samples the curve stays level.
        """
        at, eta = np.atleast_1d(to_numpy(times)).astype(np.float64), self._linear_predictor(X, covariates)
        if at.ndim != 1 or not (at >= 0).all():
            raise ValueError("times must be a list of numbers, none of them negative.")
        levels = np.r_[-np.inf, self.baseline_][np.searchsorted(self.event_times_, at, "right")]
        return like_input((-(eta[:, None] + send_like(levels, eta)).exp()).exp(), X)

    def score(self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None) -> float:
        """Harrell's concordance: 0.5 is chance and 1 is perfect."""
        given = self._matched(X, y=y, covariates=covariates, sample_weight=sample_weight)
        records, risk = read_survival(given["y"]), to_numpy(self.predict(X, given["covariates"]))
        weights = np.ones(len(risk)) if given["sample_weight"] is None else to_numpy(given["sample_weight"])
        if len(records) != len(risk):
            raise ValueError(f"X has {len(risk)} samples, but y has {len(records)}.")
        return concordance(records["time"], records["event"], risk, weights.astype(np.float64))

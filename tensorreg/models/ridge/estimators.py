"""Ridge regression and classification under a prior with one covariance per mode."""

import warnings
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from tensorreg.estimator.arguments import check_flags, check_number, check_option, check_seed
from tensorreg.estimator.base import without_autocast
from tensorreg.estimator.inputs import Inputs
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.base import DenseClassifier, DenseModel, DenseRegressor
from tensorreg.models.ridge.copies import first_copies
from tensorreg.models.ridge.iterative import exact_limit, fit_iteratively
from tensorreg.models.ridge.outcomes.components import search_components
from tensorreg.models.ridge.outcomes.cox import fit_exactly
from tensorreg.models.ridge.outcomes.training import LinearFit, Training
from tensorreg.models.ridge.priors import read_priors
from tensorreg.models.ridge.relevance import refit_focused
from tensorreg.models.ridge.search import RidgeFit, Search, Space
from tensorreg.models.ridge.spectrum import RELATIVE_ALPHAS, LeaveOut
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.survival import Survival
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.memory import batches
from tensorreg.samples import Samples
from tensorreg.selection.results import Row, cv_results
from tensorreg.study.ahead import with_its_block
from tensorreg.study.matching import Data
from tensorreg.study.study import Study

_RAW, _STANDARDIZED = 0, 1  # the scalings of the entries, as `Space` numbers them


class BaseRidge(DenseModel):
    _title = "Structured ridge"
    _method = "a ridge model whose prior covariance is a Kronecker product with a factor for each mode"

    priors: Any
    alpha: float | str
    relevance: bool
    class_weight: Any = None
    priors_: list[str]

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_flags(self, "relevance")
        if isinstance(self.alpha, str):
            check_option("alpha", self.alpha, ("auto",))
        else:
            check_number("alpha", self.alpha)
        if not isinstance(self.standardize, bool | np.bool_) and str(self.standardize) != "auto":
            raise ValueError(f"standardize must be True, False or 'auto'; got {self.standardize!r}.")

    def _fit_outcome(self, inputs: Inputs, outcome: Outcome) -> None:
        if self.alpha == "auto" or not isinstance(outcome, Survival):
            super()._fit_outcome(inputs, outcome)
            return
        # A given penalty defines an objective only if nothing else is left to choose.
        fixed = self._twin(
            TensorRidge,
            priors="independent" if isinstance(self.priors, str) and self.priors == "auto" else self.priors,
            standardize=False if self.standardize == "auto" else self.standardize,
        )
        self._keep_fit(*fit_exactly(fixed._solve, inputs, outcome, type(self).__name__))

    def _space(self, training: Training) -> Space:
        if self.standardize == "auto":
            scalings = (_RAW,) if training.design.evenly_spread else (_RAW, _STANDARDIZED)
        else:
            scalings = (_STANDARDIZED if self.standardize else _RAW,)
        alpha = None if self.alpha == "auto" else float(self.alpha)
        return Space(scalings, read_priors(self.priors, training.inputs), alpha, bool(self.relevance))

    def _search(
        self, training: Training, responses: np.ndarray | None = None, searched: RidgeFit | None = None
    ) -> RidgeFit:
        """The least-squares fit to the working response, or to each row of `responses` (B, n).

        Many samples, and `relevance`, allow only one row. `searched` is the same fit without `relevance`, if
        there is one to build on.
        """
        inputs = training.inputs
        kind = training.working.kind
        space = self._space(training)
        targets = training.scores(responses)
        seed = check_seed(self.random_state)
        if inputs.samples.n > exact_limit(inputs.samples.sample_size, space.is_one_prior):
            return fit_iteratively(
                training.design, space, targets, inputs, kind == "classes", seed, self.verbose
            )
        leave_out = LeaveOut(training.design, inputs.groups, training.observations)
        if kind == "several":
            return search_components(leave_out, space, targets[0], inputs.groups, seed, self.verbose)
        if responses is not None:
            return Search(leave_out, space, targets).run(self.verbose)
        fit = searched or self._searched_in_block(training, leave_out, space, targets.shape[1])
        if not space.relevance:
            return fit
        return refit_focused(Search(leave_out, space, targets), fit, inputs.groups, seed)

    def _searched_in_block(
        self, training: Training, leave_out: LeaveOut, space: Space, outputs: int
    ) -> RidgeFit:
        def search(responses: np.ndarray) -> list[RidgeFit]:
            fits: list[RidgeFit] = []
            for rows in _response_batches(training.inputs.samples, outputs, len(responses)):
                fits += Search(leave_out, space, training.scores(responses[rows])).run(self.verbose).split()
            return fits

        words = [[prior.words for prior in priors] for priors in space.modes]
        held_out = (training.inputs.groups, training.observations)
        settings = ("search", training.working.kind, space.scalings, words, space.alpha, held_out)
        return with_its_block(training.design, settings, training.working.y, search)

    def _solve(self, training: Training) -> LinearFit:
        return self._as_linear(training, self._search(training))

    def _as_linear(self, training: Training, fit: RidgeFit) -> LinearFit:
        """The result of `_search` on the scale of η, with the record of the search."""
        if not fit.converged:
            message = f"{type(self).__name__} did not converge. Raise alpha, or pass X as float64."
            warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
        space = self._space(training)
        rows: list[Row] = [
            {
                "priors": "; ".join(prior.words for prior in space.priors(trial.choice)),
                "standardize": bool(space.scalings[trial.choice[0]]),
                "alpha": float(trial.alphas if space.alpha is None else space.alpha),
                "mean_score": float(trial.scores - fit.trials[0].scores),
                "share": float(share),
            }
            for trial, share in zip(fit.trials, fit.shares[:, 0])
        ]
        best = rows[fit.winner]
        attributes = {
            "priors_": best["priors"].split("; "),
            "alpha_": best["alpha"],
            "standardize_": best["standardize"],
            "cv_results_": cv_results(rows),
            "converged_": fit.converged,
        }
        coef, fixed, held_out = training.on_scale(fit.coef, fit.held_out, fit.counts)
        return LinearFit(coef[0], fixed[0], held_out[0], fit.counts, attributes)

    @without_autocast
    def fit_predict_many(
        self,
        X: Any,
        Y: Any,
        X_new: Any,
        covariates: Any = None,
        new_covariates: Any = None,
        groups: Any = None,
    ) -> np.ndarray:
        """η on `X_new` of a separate fit to each row of `Y` (B, n): (B, m), or (B, m, classes) beyond two.

        Every choice is made from that row alone, but the rows share the work that does not depend on y. They
        cannot with class weights, `relevance`, gaps, repeated samples or very many. `self` is not changed.
        """
        Y = to_numpy(Y)
        if Y.ndim != 2 or not len(Y):
            raise ValueError(f"Y must hold a row for each response; got shape {Y.shape}.")
        study = Study.read(X, Y[0], covariates, groups=groups, expects=self._expectation())
        return self._predict_many(study.held(self.device), Y, X_new, new_covariates)

    def _predict_many(self, study: Study, Y: np.ndarray, X_new: Data, new_covariates: Data) -> np.ndarray:
        outcome = replace(study.outcome, y=Y[0]).for_training()
        study = study.with_outcome(outcome)
        model = clone(self).set_params(verbose=False)._fit_study(study)
        Y = _checked_rows(Y, model.classes_ if outcome.has_labels else None)
        new_study = model._read_new_study(X_new, covariates=new_covariates)
        ordered = study.take(study.order)
        inputs = model._fitted_inputs(ordered)
        samples = inputs.samples
        if (
            (first_copies(samples) < np.arange(samples.n)).any()
            or not outcome.is_its_own_scale
            or self.class_weight
            or self.relevance
            or model.filled_share_
            or samples.n > exact_limit(samples.sample_size)
        ):
            studies = (study.with_outcome(replace(outcome, y=y)) for y in Y)
            with torch.no_grad():
                return np.stack([to_numpy(model._fit_study(each)._eta(new_study)) for each in studies])
        new, table = model._new_samples(new_study)
        table = torch.nn.functional.pad(table.double(), (1, 0), value=1.0)
        training = model._training(inputs, ordered.outcome)
        outputs = model.module_.n_outputs
        etas = []
        for rows in _response_batches(samples, outputs, len(Y)):
            responses = Y[rows][:, study.order]
            fit = model._search(training, responses)
            coef, fixed, _ = training.on_scale(fit.coef, fit.held_out, fit.counts, responses)
            scores = new.score(coef.flatten(0, 1).to(new.dtype)).view(-1, outputs, new.n)
            etas.append((scores + fixed @ table.T).to(new.dtype).mT.squeeze(2))
        return to_numpy(torch.cat(etas))


def _response_batches(samples: Samples, outputs: int, count: int) -> list[slice]:
    """Runs of responses that one search has room for."""
    return batches(count, 8 * outputs * (3 * samples.sample_size + 4 * len(RELATIVE_ALPHAS) * samples.n))


def _checked_rows(Y: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
    if classes is None:
        numbers = Y.astype(np.float64)
        if not np.isfinite(numbers).all():
            raise ValueError("Y contains NaN or infinity.")
        return numbers
    if not (np.isin(Y, classes).all() and all((label == Y).any(1).all() for label in classes)):
        raise ValueError(f"Every row of Y must hold the same classes, {classes.tolist()}.")
    return Y


@documented()
@dataclass(eq=False, repr=False)
class TensorRidge(BaseRidge, DenseRegressor):
    """Ridge regression under the prior vec(B) ~ N(0, K₁ ⊗ … ⊗ K_D), with each mode's K learnt.

    Minimises Σ wᵢ·(yᵢ − ηᵢ)² + alpha·vec(B)ᵀ(K₁ ⊗ … ⊗ K_D)⁻¹vec(B), and averages the priors that fit about
    equally well.

    y may hold several outcomes, of shape (n_samples, q_1, …), with NaN for gaps. `coef_` then gains those
    axes in front. `predict_interval` gives an interval around each prediction. A table of `event` and `time`
    as y gives a Cox model, with `predict_survival`.

    Parameters
    ----------
    priors : str, or list with a name or a covariance matrix for each mode
        The names are "auto", "independent" (or "identity"), "smooth", "following", "whitening" and "shared".
    alpha : float or "auto"
        The penalty's strength, as in scikit-learn's `Ridge`. For a time to an event, a number gives the
        exact penalised Cox model. "auto" then means independent `priors`, and no standardising.
    standardize : bool or "auto"
        Whether the prior is on the coefficients of entries with unit variance; "auto" tries both.
    summary_rank
    relevance : bool
        Refit the best prior with more variance for the entries that correlate with y.
    fit_intercept, device, random_state, verbose, missing

    Attributes
    ----------
    coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    summary_fidelity_
    priors_, alpha_, standardize_ : list, float and bool
        The best prior of each mode, and its penalty and scaling.
    cv_results_, module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = TensorRidge().fit(X, y)
    >>> model.coef_.shape, model.score(X, y) > 0.9
    ((4, 3), True)
    """

    priors: Any = "auto"
    _: KW_ONLY
    alpha: float | str = "auto"
    standardize: bool | str = "auto"
    summary_rank: int = 5
    relevance: bool = False
    fit_intercept: bool = True
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "impute"


@documented(TensorRidge)
@dataclass(eq=False, repr=False)
class TensorRidgeClassifier(BaseRidge, DenseClassifier):
    """`TensorRidge` on classes coded as ±1, turned into calibrated log odds by its held-out scores.

    Parameters
    ----------
    priors, alpha, standardize, summary_rank, relevance, class_weight, fit_intercept, device
    random_state, verbose, missing, ordinal

    Attributes
    ----------
    classes_, coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    summary_fidelity_, thresholds_, priors_, cv_results_
    module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = TensorRidgeClassifier().fit(X, y > 0)
    >>> model.coef_.shape, model.predict(X[:5]).shape
    ((4, 3), (5,))
    """

    priors: Any = "auto"
    _: KW_ONLY
    alpha: float | str = "auto"
    standardize: bool | str = "auto"
    summary_rank: int = 5
    relevance: bool = False
    class_weight: Any = None
    fit_intercept: bool = True
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "impute"
    ordinal: bool = False

"""Ridge regression and classification under a prior with one covariance per mode."""

import warnings
from dataclasses import KW_ONLY, dataclass
from importlib import import_module
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from tensorreg.estimator.arguments import check_flags, check_number, check_option, check_seed
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.base import DenseClassifier, DenseModel, Part, Training
from tensorreg.models.ridge.copies import first_copies
from tensorreg.models.ridge.iterative import exact_limit, fit_iteratively
from tensorreg.models.ridge.outcomes.components import LEADING, fit_components
from tensorreg.models.ridge.outcomes.regressor import DenseRegressor
from tensorreg.models.ridge.priors import read_priors
from tensorreg.models.ridge.relevance import refit_focused
from tensorreg.models.ridge.search import RidgeFit, Search, Space
from tensorreg.models.ridge.spectrum import RELATIVE_ALPHAS, LeaveOut
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.memory import batches
from tensorreg.selection.results import Row, cv_results


@dataclass(frozen=True)
class RidgeModels:
    """A batch of fits on the scale of η: the response, or log odds."""

    coef: Tensor  # (B, outputs, *shape)
    fixed: Tensor  # (B, outputs, 1 + covariates)
    held_out: Tensor  # (B, outputs, n)
    fit: RidgeFit  # the least-squares fit behind them
    space: Space


class BaseRidge(DenseModel):
    _title = "Structured ridge"
    _method = "a ridge model whose prior covariance is a Kronecker product with a factor for each mode"

    priors: Any
    alpha: float | str
    relevance: bool
    class_weight: Any = None

    def _for_survival(self) -> SupervisedModel:
        kind = import_module("tensorreg").AutoTensorSurvival  # which builds on this module
        return self._twin(kind, candidates=["ridge"])

    def _for_numbers(self) -> "BaseRidge":
        return self._twin(TensorRidge)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_flags(self, "relevance")
        if isinstance(self.alpha, str):
            check_option("alpha", self.alpha, ("auto",))
        else:
            check_number("alpha", self.alpha)
        if not isinstance(self.standardize, bool | np.bool_) and str(self.standardize) != "auto":
            raise ValueError(f"standardize must be True, False or 'auto'; got {self.standardize!r}.")

    def _fit(self, training: Training, searched: RidgeFit | None = None) -> RidgeModels:
        models = self._solve(training, training.inputs.y[None], searched)
        fit, space = models.fit, models.space
        held_out = Part(self, models.held_out[0], fit.counts)
        self._keep_dense(training, models.coef[0], models.fixed[0], held_out)
        self._keep_search(fit, space)
        return models

    def _fit_outcomes(self, training: Training, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        design = training.design
        inputs = training.inputs
        space = self._space(training)
        seed = check_seed(self.random_state)
        if inputs.samples.n > exact_limit(inputs.samples.sample_size, space.is_one_prior):
            fit = fit_iteratively(design, space, scores[None], inputs, False, seed, self.verbose)
        else:
            search = Search(
                LeaveOut(design, inputs.groups, training.observations), space, scores[None, :LEADING]
            )
            fit = fit_components(search, found := search.run(self.verbose), scores)
            if space.relevance:  # which the leading components decide, and get
                own = refit_focused(search, found, inputs.groups, seed)
                fit.coef[:, :LEADING], fit.held_out[:, :LEADING] = own.coef, own.held_out
        self._keep_search(fit, space)
        return fit.coef[0], fit.held_out[0], fit.counts

    def _keep_search(self, fit: RidgeFit, space: Space) -> None:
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
        self.priors_, self.alpha_ = best["priors"].split("; "), best["alpha"]
        self.standardize_, self.cv_results_ = best["standardize"], cv_results(rows)
        self.converged_ = fit.converged
        if not fit.converged:
            message = f"{type(self).__name__} did not converge. Raise alpha, or pass X as float64."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _space(self, training: Training) -> Space:
        tried = (0,) if training.design.evenly_spread else (0, 1)
        return Space(
            tried if isinstance(self.standardize, str) else (int(self.standardize),),
            read_priors(self.priors, training.inputs),
            None if isinstance(self.alpha, str) else float(self.alpha),
            bool(self.relevance),
        )

    def _solve(
        self, training: Training, responses: np.ndarray, searched: RidgeFit | None = None
    ) -> RidgeModels:
        """Fit each row of `responses` (B, n). Many samples, and `relevance`, allow only one row.

        `searched` is the same fit without `relevance`, if there is one to build on.
        """
        inputs, design, classes = training.inputs, training.design, training.classes
        space = self._space(training)
        targets, seed = training.scores(responses), check_seed(self.random_state)
        if inputs.samples.n > exact_limit(inputs.samples.sample_size, space.is_one_prior):
            fit = fit_iteratively(design, space, targets, inputs, classes is not None, seed, self.verbose)
        else:
            leave_out = LeaveOut(design, inputs.groups, training.observations)
            search = Search(leave_out, space, targets)
            fit = searched or search.run(self.verbose)
            fit = refit_focused(search, fit, inputs.groups, seed) if space.relevance else fit
        return RidgeModels(*training.on_scale(responses, fit.coef, fit.held_out, fit.counts), fit, space)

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
        model = clone(self).set_params(verbose=False).fit(X, Y[0], covariates, groups=groups)
        classes = model.classes_ if isinstance(model, DenseClassifier) else None
        if classes is None and not np.isfinite(Y := Y.astype(np.float64)).all():
            raise ValueError("Y contains NaN or infinity.")
        if classes is not None and not (
            np.isin(Y, classes).all() and all((label == Y).any(1).all() for label in classes)
        ):
            raise ValueError(f"Every row of Y must hold the same classes, {classes.tolist()}.")
        inputs = model._read_fitted(X, Y[0], covariates, groups=groups)
        samples = inputs.samples
        repeats = (first_copies(samples) < np.arange(samples.n)).any()
        if (
            repeats
            or getattr(self, "ordinal", False)
            or self.class_weight
            or self.relevance
            or model.filled_share_
            or samples.n > exact_limit(samples.sample_size)
        ):
            fits = (model.fit(X, y, covariates, groups=groups) for y in Y)
            return np.stack([to_numpy(each._linear_predictor(X_new, new_covariates)) for each in fits])
        new, table = model._read_new(X_new, new_covariates)
        table = torch.nn.functional.pad(table.double(), (1, 0), value=1.0)
        training, outputs, etas = model._training(inputs), model.module_.n_outputs, []
        row_bytes = 8 * outputs * (3 * samples.sample_size + 4 * len(RELATIVE_ALPHAS) * samples.n)
        for rows in batches(len(Y), row_bytes):
            models = model._solve(training, Y[rows])
            scores = new.score(models.coef.flatten(0, 1).to(new.dtype)).view(-1, outputs, new.n)
            etas.append((scores + models.fixed @ table.T).to(new.dtype).mT.squeeze(2))
        return to_numpy(torch.cat(etas))


@documented()
@dataclass(eq=False, repr=False)
class TensorRidge(BaseRidge, DenseRegressor):
    """Ridge regression under the prior vec(B) ~ N(0, K₁ ⊗ … ⊗ K_D), with each mode's K learnt.

    Minimises Σ wᵢ·(yᵢ − ηᵢ)² + alpha·vec(B)ᵀ(K₁ ⊗ … ⊗ K_D)⁻¹vec(B), and averages the priors that fit about
    equally well.

    y may hold several outcomes, of shape (n_samples, q_1, …), with NaN for gaps. `coef_` then gains those
    axes in front. `predict_interval` gives an interval around each prediction.

    Parameters
    ----------
    priors : str, or list with a name or a covariance matrix for each mode
        The names are "auto", "independent" (or "identity"), "smooth", "following", "whitening" and "shared".
    alpha : float or "auto"
        The penalty's strength, as in scikit-learn's `Ridge`.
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

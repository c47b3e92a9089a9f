"""Inference on a fitted tensor GLM: section 4 of Zhou, Li and Zhu (2013)."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tensorreg.labels.columns import read_column_names
from tensorreg.labels.messages import caller_level
from tensorreg.models.glm.wald.information import Information
from tensorreg.models.glm.wald.likelihood import Likelihood, check_maximum_likelihood, to_double
from tensorreg.models.glm.wald.result import Estimates, GLMInference

_TOLERATED_STEP = 0.5  # in standard errors
_FEWEST_EVENTS = (
    7  # samples of the rarest class for each parameter, below which plain intervals are too narrow
)


def infer(
    model: Any, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, offset: Any = None
) -> GLMInference:
    """Standard errors and Wald tests for an unpenalised `model`, from the data that it was fitted to."""
    check_maximum_likelihood(model)
    study = model._read_new_study(X, y, covariates, sample_weight, offset=offset)
    likelihood = Likelihood.of(model, model._fitted_inputs(study))
    information = Information(model.module_, likelihood)
    warn_if_irregular(likelihood, information, model.firth)
    if information.rank < information.n_parameters:
        warnings.warn(
            f"The fit is not locally identifiable: the data determine {information.rank} of its "
            f"{information.n_parameters} parameters. What they leave open has a standard error of NaN. "
            "Look for too few samples, too high a rank, constant slices of X or collinear covariates.",
            stacklevel=caller_level(),
        )
    if model.firth:
        information.allow_for_curvature(likelihood.adjusted(information.leverages()))
    module, outputs = model.module_, model.module_.n_outputs
    names = read_column_names(covariates) if model.covariate_names_ is None else model.covariate_names_
    numbered = [f"covariate {index}" for index in range(module.n_covariates)]
    fit = Estimates(
        coef=to_double(module.coef()).reshape(outputs, *module.shape),
        covariate_coef=to_double(module.covariate_coef).reshape(outputs, -1),
        intercept=to_double(module.intercept).reshape(outputs),
        has_intercept=likelihood.has_intercept,
        family=module.family,
        rank=module.rank,
        firth=model.firth,
        classes=model.classes_.tolist() if outputs > 1 else None,
        covariate_names=numbered if names is None else [str(name) for name in names],
        mode_labels=model.mode_labels_,
        n_samples=float(likelihood.weights.sum()),
        deviance=likelihood.deviance(),
        dispersion=likelihood.dispersion(information.rank),
    )
    return GLMInference(fit, information)


def warn_if_irregular(likelihood: Likelihood, information: Information, firth: bool = False) -> None:
    """Warn of the worst reason, if any, why the large-sample theory does not hold for this fit."""
    dispersion, total = likelihood.dispersion(information.rank), likelihood.weights.sum()
    decrement = information.decrement(likelihood.adjusted(information.leverages()) if firth else likelihood)
    parameters = information.rank / max(len(likelihood.y) - 1, 1)
    category: type[Warning] = ConvergenceWarning
    if likelihood.separates() and not firth:
        message = (
            "The fit separates the classes perfectly, so the likelihood has no maximum and standard errors "
            "and tests mean nothing. Refit with firth=True, lower the rank, or use tensorreg.bootstrap."
        )
    elif decrement > _TOLERATED_STEP**2 * dispersion > 0:
        message = (
            f"The fit is {np.sqrt(decrement / dispersion):.2g} standard errors from the "
            "maximum of the likelihood. Pass the data, weights and offset that it was fitted to, or refit "
            "with a lower tol or in float64."
        )
    elif total <= information.rank < len(likelihood.weights):
        category = UserWarning
        message = (
            f"sample_weight sums to {total:.3g}, so the {len(likelihood.weights)} samples count as only that "
            "many. If the weights are relative, rescale them to a mean of 1."
        )
    elif (rarest := likelihood.samples_per_class()) < _FEWEST_EVENTS * parameters and not firth:
        category = UserWarning
        message = (
            f"Too few samples per parameter: {total:.10g} samples, {rarest:.0f} of them in the rarest class, "
            f"for {information.rank} parameters. Maximum likelihood then overshoots, so intervals cover less "
            "often than they say and p-values are too low. Refit with firth=True, which reduces the bias."
        )
    else:
        return
    warnings.warn(message, category, stacklevel=caller_level())

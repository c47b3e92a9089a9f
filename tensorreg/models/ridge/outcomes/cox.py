"""The exact minimum of Cox's partial likelihood under a given ridge penalty."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from tensorreg.estimator.inputs import Inputs
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.outcomes.training import LinearFit, Training
from tensorreg.outcomes.survival import Baseline, Survival, centred_baseline
from tensorreg.runtime import checkpoint

_MOST_STEPS = 200


def fit_exactly(
    solve: Callable[[Training], LinearFit], inputs: Inputs, outcome: Survival, model: str
) -> tuple[Training, LinearFit, Baseline]:
    """Newton's method with the diagonal of the Hessian. Each step is a weighted ridge, which `solve` fits."""
    tolerance = max(1e-7, 300 * torch.finfo(inputs.weights.dtype).eps)
    eta = np.zeros(inputs.samples.n)
    for _ in range(_MOST_STEPS):
        training = Training.of(inputs, outcome.newton_step(eta), True, model)
        with checkpoint.paused():
            fit = solve(training)
        terms = fit.fixed[0]
        updated = to_numpy(
            inputs.samples.score(fit.coef)[0] + terms[0] + inputs.covariates.double() @ terms[1:]
        )
        converged = bool(np.ptp(updated - eta) < tolerance)
        eta = updated
        if converged:
            break
    else:
        message = "The Cox model did not converge: X may order the events perfectly. Raise alpha."
        warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
    level, baseline = centred_baseline(outcome.risk_sets(outcome.weights), eta)
    fit.fixed[:, 0] += level
    return training, replace(fit, attributes=fit.attributes | {"converged_": converged}), baseline

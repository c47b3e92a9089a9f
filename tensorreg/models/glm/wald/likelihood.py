"""A fitted GLM's likelihood on given data, in float64 on the host."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted

from tensorreg.estimator.inputs import Inputs
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.glm.response import Response
from tensorreg.nn.glm import GLM
from tensorreg.objectives.families import Family
from tensorreg.samples import Samples


def to_double(values: Any) -> np.ndarray:
    return to_numpy(values).astype(np.float64)


def check_maximum_likelihood(model: Any) -> None:
    """Refuse a fit to which the theory of section 4 of Zhou, Li and Zhu (2013) does not apply."""
    check_is_fitted(model)
    if not isinstance(vars(model).get("module_"), GLM):
        raise ValueError(
            f"{type(model).__name__} is not a tensor GLM, so it has no likelihood. Use tensorreg.bootstrap."
        )
    if model._is_cox:
        raise ValueError(
            "A Cox model has no standard errors or likelihood ratios here. Use tensorreg.bootstrap."
        )
    alpha = model._fitted_penalty()[0]
    if alpha > 0:
        cause = f"is penalised (alpha={alpha:g}), which biases it towards zero. Refit with alpha=0"
    elif model.nonnegative:
        cause = "is constrained, so it can lie on the boundary. Refit with nonnegative=False"
    elif model.symmetric:
        cause = "ties two modes, which these formulas do not allow for. Refit with symmetric=False"
    elif model.get_params().get("class_weight") is not None:
        cause = (
            "has class weights, so it does not maximise the data's likelihood. Refit with class_weight=None"
        )
    else:
        return
    raise ValueError(
        "Standard errors and tests hold for an unpenalised maximum-likelihood fit, "
        f"but this one {cause}, or use tensorreg.bootstrap."
    )


@dataclass(frozen=True)
class Likelihood:
    """The K outputs (1, or the classes of a multinomial) at the n samples of positive weight."""

    family: Family
    y: np.ndarray  # (K, n)
    eta: np.ndarray  # (K, n), with the offset
    weights: np.ndarray  # (n,): how often each sample was observed
    fixed: np.ndarray  # (n, q): ones if there is an intercept, then the covariates
    has_intercept: bool
    samples: Samples
    used: np.ndarray  # which of `samples` have positive weight

    @classmethod
    def of(cls, model: Any, inputs: Inputs) -> Self:
        """That of a fitted estimator, on data that it has read."""
        response = model._read_response(inputs)
        if response.classes is not None and response.classes.tolist() != model.classes_.tolist():
            raise ValueError(
                f"y has the classes {response.classes.tolist()}, and the model {model.classes_.tolist()}. "
                "Pass the data that it was fitted to."
            )
        return cls.at(model.module_, inputs, response, model.fit_intercept)

    @classmethod
    def at(cls, module: GLM, inputs: Inputs, response: Response, has_intercept: bool) -> Self:
        samples, table = inputs.samples, inputs.covariates
        weights, fixed, outputs = to_double(inputs.weights), to_double(table), module.n_outputs
        with torch.no_grad():
            coef = module.coef().reshape(outputs, *module.shape).to(samples.dtype)
            eta = to_double(samples.score(coef)) + to_double(module.intercept).reshape(outputs, 1)
        eta += to_double(module.covariate_coef).reshape(outputs, -1) @ fixed.T + to_double(response.offset)
        if has_intercept:
            fixed = np.column_stack([np.ones(samples.n), fixed])
        used = weights > 0
        observed = to_double(response.y)[:, used], eta[:, used], weights[used], fixed[used]
        result = cls(module.family, *observed, has_intercept, samples, used)
        if not np.isfinite(result.deviance()):
            raise ValueError(
                "The model gives these samples an impossible mean. Pass the data that it was fitted to."
            )
        return result

    def mean(self) -> np.ndarray:
        return self.family.mean(torch.from_numpy(self.eta)).numpy()

    def deviance(self) -> float:
        deviances = self.family.deviance(torch.from_numpy(self.eta), torch.from_numpy(self.y))
        return float(deviances.numpy()[0] @ self.weights)

    def dispersion(self, parameters: int) -> float:
        """1, or Pearson's estimate for a family that has one; NaN if no degrees of freedom are left."""
        if not self.family.has_dispersion:
            return 1.0
        mean, left = self.mean()[0], self.weights.sum() - parameters
        variance = self.family.variance(torch.from_numpy(mean)).numpy()
        return float((self.y[0] - mean) ** 2 / variance @ self.weights / left) if left > 0 else np.nan

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """At unit dispersion, the score in η, (K, n), and a root L, (n, K, K), of its information LᵀL."""
        score, information = self.family.derivatives(torch.from_numpy(self.eta), torch.from_numpy(self.y))
        if len(self.y) == 1:
            root = np.sqrt(information.numpy()).reshape(-1, 1, 1)
        else:  # diag(p) − ppᵀ
            shares = self.mean().T
            root = np.sqrt(shares)[:, :, None] * (np.eye(len(self.y)) - shares[:, None])
        return score.numpy() * self.weights, root * np.sqrt(self.weights)[:, None, None]

    def adjusted(self, leverages: np.ndarray) -> Self:
        """With the made-up trials of Firth's adjustment, for these `leverages` (K, n)."""
        gained, trials = leverages / 2, leverages.sum(0) / 2
        if (log_parts := self.family.link.log_parts) and len(self.y) == 1:
            eta, step = torch.from_numpy(self.eta), 1e-4
            success, failure, slope = log_parts(eta)
            bend = (log_parts(eta + step)[2] - log_parts(eta - step)[2]) / (2 * step)  # μ″/μ′
            share = success.exp() + bend * (success + failure - slope).exp() / 2  # ½ under the logit
            gained, trials = leverages * share.nan_to_num(0.5).clamp(0, 1).numpy(), leverages[0]
        weights = self.weights + trials
        return replace(self, y=(self.y * self.weights + gained) / weights, weights=weights)

    def samples_per_class(self) -> float:
        """How many samples the rarest class has; infinite where the response is no class."""
        if self.family.name not in ("binomial", "multinomial"):
            return np.inf
        counts = self.y @ self.weights
        return float(min(counts.min(), (self.weights.sum() - counts).min()))

    def separates(self) -> bool:
        """Whether every sample gets its own class, so that larger coefficients would always fit better."""
        if self.family.name not in ("binomial", "multinomial") or not np.isin(self.y, (0, 1)).all():
            return False
        mean = self.mean()
        return bool(((mean > 0.5 if len(mean) == 1 else mean == mean.max(0)) == self.y).all())

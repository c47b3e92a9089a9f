"""The likelihood-ratio test of two nested tensor GLMs."""

import warnings
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from tensorreg.estimator.arguments import check_integer, check_seed
from tensorreg.estimator.base import without_autocast
from tensorreg.estimator.inputs import Inputs, to_samples
from tensorreg.labels.messages import caller_level
from tensorreg.models.glm.base import LabelGLM
from tensorreg.models.glm.estimators import TensorGLM, TensorLogisticRegression
from tensorreg.models.glm.wald.infer import warn_if_irregular
from tensorreg.models.glm.wald.information import Information
from tensorreg.models.glm.wald.likelihood import Likelihood, check_maximum_likelihood
from tensorreg.models.glm.wald.tangents import dimension
from tensorreg.runtime.docstrings import documented
from tensorreg.samples import as_samples
from tensorreg.study.study import Study

_SHARED_ARGUMENTS = ("fit_intercept", "standardize", "n_init", "tol", "max_iter", "device", "random_state")
_SLACK = 1e-2  # by which a fit at the default tolerance may fall short in the statistic


@dataclass(frozen=True)
class LikelihoodRatio:
    """The result of `likelihood_ratio_test`.

    Attributes
    ----------
    statistic, df : float and int
        The fall in deviance over the dispersion, and the parameters that it cost.
    pvalue, method : float and str
        The method is "chi2", "F" where the dispersion is estimated, or "simulation".

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorGLM
    >>> y += np.random.default_rng(1).normal(size=60)
    >>> likelihood_ratio_test(TensorGLM().fit(X, y), None, X, y, n_simulations=19).pvalue
    0.05
    """

    statistic: float
    df: int
    pvalue: float
    method: str


@without_autocast
@documented()
def likelihood_ratio_test(
    full: Any,
    reduced: Any,
    X: Any,
    y: Any,
    covariates: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    *,
    reduced_covariates: Any = None,
    n_simulations: int = 199,
    random_state: Any = None,
) -> LikelihoodRatio:
    """Test whether the unpenalised GLM `full` fits better than `reduced`, which is nested in it.

    A component that is truly absent has no direction to estimate, and the χ² law then rejects far too often.
    So ranks are compared by refitting both models to responses drawn from `reduced`.

    Parameters
    ----------
    full : fitted GLM
        Fitted to these data.
    reduced : fitted GLM or None
        It may have a lower rank, no intercept, or fewer covariates. None is `full` without X, which tests
        whether X matters at all.
    X, y, covariates, sample_weight, offset
    reduced_covariates : array, optional
        The covariates of `reduced`, if it has some but not all.
    n_simulations : int
        The number of responses that are drawn to compare ranks.
    random_state

    Returns
    -------
    LikelihoodRatio
        With the `statistic` and its `pvalue`.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorGLM
    >>> y += np.random.default_rng(1).normal(size=60)
    >>> likelihood_ratio_test(TensorGLM().fit(X, y), None, X, y, n_simulations=19).pvalue
    0.05
    """
    count = check_integer("n_simulations", n_simulations)
    rng = np.random.default_rng(check_seed(random_state))
    columns = {"y": y, "sample_weight": sample_weight, "offset": offset}
    larger = _Hypothesis.of(full, X, covariates=covariates, **columns)
    if reduced is None:
        study = Study.read(full._aligned(X), y, reduced_covariates, expects=full._fitted_expectation())
        smaller = larger.without_x(None if reduced_covariates is None else study.covariates.values)
    else:
        _check_nested(full, reduced, reduced_covariates)
        if reduced_covariates is None and reduced.module_.n_covariates:
            reduced_covariates = covariates
        smaller = _Hypothesis.of(reduced, X, covariates=reduced_covariates, **columns)
    likelihoods = [larger.likelihood(), smaller.likelihood()]
    _check_fixed_effects(*likelihoods)
    ranks = []
    for candidate, likelihood in zip((larger, smaller), likelihoods):
        information = Information(candidate.model.module_, likelihood)
        warn_if_irregular(likelihood, information)
        ranks.append(information.rank)
    df, left = ranks[0] - ranks[1], likelihoods[0].weights.sum() - ranks[0]
    if df <= 0:
        raise ValueError(
            f"full must have more free parameters than reduced; they have {ranks[0]} and {ranks[1]}."
        )
    if left <= 0 and likelihoods[0].family.has_dispersion:
        raise ValueError(
            f"full has {ranks[0]} free parameters, which leaves no samples to estimate the dispersion."
        )
    statistic = _statistic(likelihoods, ranks[0])
    if statistic < -_SLACK:
        message = "full fits worse than reduced, so it missed the maximum. Refit it with a higher n_init."
        warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
    statistic = max(statistic, 0.0)

    if not _is_regular(full, reduced):
        draws = (
            _draw(smaller, likelihoods[1], likelihoods[1].dispersion(ranks[1]), rng) for _ in range(count)
        )
        null = [
            _statistic([each.refit(draw).likelihood() for each in (larger, smaller)], ranks[0])
            for draw in draws
        ]
        return LikelihoodRatio(
            statistic, df, (1 + sum(value >= statistic for value in null)) / (1 + count), "simulation"
        )
    if likelihoods[0].family.has_dispersion:
        return LikelihoodRatio(statistic, df, float(stats.f.sf(statistic / df, df, left)), "F")
    return LikelihoodRatio(statistic, df, float(stats.chi2.sf(statistic, df)), "chi2")


@dataclass(frozen=True)
class _Hypothesis:
    """A model with its data."""

    model: Any
    inputs: Inputs

    @classmethod
    def of(cls, model: Any, X: Any, **columns: Any) -> "_Hypothesis":
        _check_model(model)
        return cls(model, model._fitted_inputs(model._read_new_study(X, **columns)))

    def likelihood(self) -> Likelihood:
        return Likelihood.of(self.model, self.inputs)

    def without_x(self, covariates: np.ndarray | None) -> "_Hypothesis":
        inputs = self.inputs
        table = (
            inputs.covariates if covariates is None else to_samples(covariates, "covariates", inputs.samples)
        )
        nothing = as_samples(inputs.weights.new_zeros(len(table), 1))
        return replace(self, inputs=replace(inputs, samples=nothing, covariates=table)).refit(inputs.y)

    def refit(self, y: np.ndarray) -> "_Hypothesis":
        """The same rank and family from the default start, whatever search or start the model came from."""
        module, options = self.model.module_, {name: getattr(self.model, name) for name in _SHARED_ARGUMENTS}
        options |= {"rank": module.rank, "link": module.family.link_name}
        labelled, inputs = isinstance(self.model, LabelGLM), replace(self.inputs, y=y)
        model = (
            TensorLogisticRegression(**options)
            if labelled
            else TensorGLM(family=module.family.name, **options)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # spare components converge slowly
            model.fit(inputs.samples, y, inputs.covariates, inputs.weights, inputs.offset)
        return _Hypothesis(model, inputs)


def _check_model(model: Any) -> None:
    check_maximum_likelihood(model)
    if model.firth:
        raise ValueError(
            "A likelihood ratio compares maxima, and firth=True gives none. Refit with firth=False, or use "
            "the Wald tests of `inference`, or permutation_test."
        )


def _check_nested(full: Any, reduced: Any, covariates: Any) -> None:
    _check_model(reduced)
    ours, theirs = full.module_.config, reduced.module_.config
    ours["standardize"], theirs["standardize"] = bool(full.standardize), bool(reduced.standardize)
    for key in ("family", "link", "standardize"):
        if ours[key] != theirs[key]:
            raise ValueError(
                f"The models are not nested: {key} is {ours[key]!r} in full and {theirs[key]!r} in reduced."
            )
    if theirs["rank"] > ours["rank"] or theirs["n_covariates"] > ours["n_covariates"]:
        raise ValueError(
            "reduced has a higher rank or more covariates than full. Pass the larger model first."
        )
    if covariates is None and 0 < theirs["n_covariates"] < ours["n_covariates"]:
        raise ValueError(f"Pass the {theirs['n_covariates']} covariate(s) of reduced as reduced_covariates.")


def _check_fixed_effects(larger: Likelihood, smaller: Likelihood) -> None:
    def unit(columns: np.ndarray) -> np.ndarray:
        return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)

    basis, columns = unit(larger.fixed), unit(smaller.fixed)
    outside = columns - basis @ (np.linalg.pinv(basis) @ columns)
    if (np.linalg.norm(outside, axis=0) > 1e-5).any():
        raise ValueError(
            "The models are not nested: reduced has an intercept or a covariate that full lacks."
        )


def _is_regular(full: Any, reduced: Any) -> bool:
    """Whether Wilks's theorem holds: the ranks agree, or `full`'s is so high that it restricts nothing."""
    module = full.module_
    unrestricted = prod(module.shape) * max(module.n_outputs - 1, 1)
    same_rank = reduced is not None and reduced.module_.rank == module.rank
    return same_rank or dimension(module.shape, module.rank, module.n_outputs) == unrestricted


def _statistic(likelihoods: list[Likelihood], parameters: int) -> float:
    larger, smaller = likelihoods
    dispersion = max(larger.dispersion(parameters), np.finfo(float).tiny)
    return (smaller.deviance() - larger.deviance()) / float(dispersion)


def _draw(
    candidate: _Hypothesis, likelihood: Likelihood, dispersion: float, rng: np.random.Generator
) -> np.ndarray:
    """A response from the fitted model. Samples of weight 0 repeat a valid one."""
    family, weights, mean = likelihood.family.name, likelihood.weights, likelihood.mean()
    classes = candidate.model.classes_ if isinstance(candidate.model, LabelGLM) else None
    counts = classes is None and (family == "poisson" or (family == "binomial" and (weights % 1 == 0).all()))
    if not counts and (weights != 1).any():
        raise ValueError(
            "A test of the rank simulates responses, which a weighted sample of this kind does not have. "
            "Repeat each sample as often as its weight says, and leave sample_weight out."
        )
    if classes is not None:
        shares = np.vstack([1 - mean, mean]) if len(mean) == 1 else mean
        values = classes[_draw_classes(shares, rng)]
    else:
        values = {
            "gaussian": lambda mu: rng.normal(mu, dispersion**0.5),
            "binomial": lambda mu: rng.binomial(weights.astype(int), mu) / weights,
            "poisson": lambda mu: rng.poisson(weights * mu) / weights,
            "gamma": lambda mu: rng.gamma(1 / dispersion, mu * dispersion).clip(np.finfo(np.float32).tiny),
            "inverse_gaussian": lambda mu: rng.wald(mu, 1 / dispersion),
        }[family](mean[0])
    response = np.repeat(values[:1], len(likelihood.used))
    response[likelihood.used] = values
    return response


def _draw_classes(shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Class indices for `shares` (classes, n), given that every class occurs, as it did in the data."""
    for _ in range(1000):
        codes = rng.multinomial(1, shares.T).argmax(1)
        if len(np.unique(codes)) == len(shares):
            return codes
    raise ValueError("reduced gives a class almost no probability, so responses cannot be drawn from it.")

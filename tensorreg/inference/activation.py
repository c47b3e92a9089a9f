"""Where a linear model's signal shows in the data (Haufe et al. 2014)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.base import without_autocast
from tensorreg.estimator.inputs import to_samples
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.inference.covariates import whiten
from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.transfer import send_like
from tensorreg.samples import Samples


@without_autocast
@documented()
def activation_pattern(
    model: SupervisedModel, X: Any, covariates: Any = None, *, sample_weight: Any = None
) -> np.ndarray:
    """How much each entry of X changes per unit of a fitted model's score s = ⟨`coef_`, X⟩.

    A weight can be large only because it cancels noise in other entries; the pattern cov(X, s) / var(s) is
    large only where the signal is. Covariates are held fixed. Beyond two classes, X is regressed on the
    differences between all the classes' scores together. The result has the shape of `coef_`.

    Parameters
    ----------
    model : fitted estimator
        One that has a `coef_`.
    X, covariates, sample_weight

    Returns
    -------
    ndarray shaped like `coef_`
        The pattern.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorRidge
    >>> activation_pattern(TensorRidge().fit(X, y), X).shape
    (4, 3)
    """
    if not isinstance(model, SupervisedModel):
        raise TypeError(
            f"activation_pattern needs one of tensorreg's supervised estimators; got {type(model).__name__}. "
            "For a pipeline, pass its last step and the transformed X."
        )
    return Seen.of(model, X, covariates, sample_weight).pattern()[0]


@dataclass(frozen=True)
class Seen:
    """Samples as a fitted model sees them, with the covariates held fixed."""

    model: SupervisedModel
    samples: Samples
    weights: Tensor
    root: np.ndarray  # (n, 1): of the weights' shares
    fixed: np.ndarray  # (n, q), times `root`
    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, model: SupervisedModel, X: Any, covariates: Any = None, sample_weight: Any = None) -> Self:
        study = model._read_new_study(X, covariates=covariates, sample_weight=sample_weight)
        samples, table = model._new_samples(study, trained_on=True)
        weights = to_samples(study.weights, "sample_weight", samples)
        share = to_numpy(weights).astype(np.float64)
        root = np.sqrt(share / share.sum())[:, None]
        fixed = np.column_stack([np.ones(samples.n), whiten(to_numpy(table).astype(np.float64))]) * root
        if np.count_nonzero(share) <= np.linalg.matrix_rank(fixed):
            raise ValueError(
                "A pattern is a covariance: pass more samples than one plus the number of covariates."
            )
        mean, spread = (to_numpy(moment[0]) for moment in samples.moments(weights[None]))
        return cls(model, samples, weights, root, fixed, mean, spread)

    def _adjusted(self, values: np.ndarray) -> np.ndarray:
        return values - self.fixed @ np.linalg.lstsq(self.fixed, values, rcond=None)[0]

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The activation pattern; and the same without units, as each entry's correlation with the score."""
        samples, module, shape = self.samples, self.model.module_, self.model.coef_.shape
        with torch.no_grad():
            coef = send_like(self.model.coef_, self.weights).reshape(module.n_outputs, *module.shape)
            raw = to_numpy(samples.score(coef)).T.astype(np.float64) * self.root
        contrasts = module.n_outputs > 1 and hasattr(self.model, "classes_")
        scores = self._adjusted(raw - raw.mean(1, keepdims=True) if contrasts else raw)
        sizes, rounding = np.linalg.norm(scores, axis=0), 16 * torch.finfo(samples.dtype).eps
        units = scores / np.where(sizes > rounding * np.linalg.norm(raw, axis=0), sizes, np.inf)
        if contrasts:
            left, values, right = np.linalg.svd(scores, full_matrices=False)
            kept = values > rounding * np.linalg.norm(raw)  # the rest is rounding error
            filters = (right[kept].T / values[kept]) @ left[:, kept].T
        else:
            filters = (units / np.where(sizes > 0, sizes, 1)).T
        both = self.weights.new_tensor(np.vstack([filters, units.T]) * self.root.T)
        # The filters sum to zero but for rounding, which a large mean of X would magnify.
        sums = to_numpy(samples.weighted_sum(both)) - np.multiply.outer(to_numpy(both.sum(1)), self.mean)
        pattern, covariance = np.split(np.where(self.spread > 0, sums, 0), 2)
        return pattern.reshape(shape), (covariance / np.where(self.spread > 0, self.spread, 1)).reshape(shape)

    def component_patterns(self, factors: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each component's scores (R, n), and its pattern along each mode, (p_d, R).

        That is the correlation of its score with each index, once the other modes are summed by its weights.
        """
        vectors, scale = [self.weights.new_tensor(factor.T) for factor in factors], self.model.module_.scale
        scale, patterns = None if scale is None else scale.to(self.samples.dtype)[None], []
        for mode, factor in enumerate(factors):
            reduced = to_numpy(self.samples.reduce(vectors, mode, scale)).astype(np.float64)  # (R, p, n)
            scores = np.einsum("rpn,pr->rn", reduced, factor)
            series = np.concatenate([scores[:, None], reduced], 1)
            adjusted = self._adjusted(series.reshape(-1, self.samples.n).T * self.root).T.reshape(
                series.shape
            )
            sizes = np.linalg.norm(adjusted, axis=2, keepdims=True)
            adjusted /= np.where(sizes > 1e-6 * np.abs(series).max(2, keepdims=True), sizes, np.inf)
            patterns.append(np.einsum("rpn,rn->pr", adjusted[:, 1:], adjusted[:, 0]))
        return scores, patterns

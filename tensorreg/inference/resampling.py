"""Bootstrap intervals for the factors of any model (Guo et al. 2023, section 6)."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from tensorreg.estimator.arguments import check_integer, check_number, check_seed
from tensorreg.estimator.base import without_autocast
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.inference.alignment import Reference
from tensorreg.inference.refits import Refitter
from tensorreg.inference.resamples import Resamples
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.parafac.base import Decomposition
from tensorreg.models.parafac.resampled import Resampled
from tensorreg.runtime import checkpoint
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.progress import track

_LARGEST_BATCH = 250  # enough to fill the solver; progress and checkpoints come between batches


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResult:
    """A fit's CP form with percentile intervals. Lists have an array for each mode, shaped as in `factors_`.

    A component that is absent from a resample counts there as zero.

    Attributes
    ----------
    weights, factors : ndarray of shape (rank,), and list of ndarray of shape (p_d, rank)
        The fit to all samples.
    lower, upper : list of ndarray of shape (p_d, rank)
        The ends of each loading's interval.
    frequency : list of ndarray of shape (p_d, rank)
        How often each loading is not zero, which is no evidence that it is real.
    weights_lower, weights_upper : ndarray of shape (rank,)
        The ends of each weight's interval.
    resampled_weights, resampled_factors : ndarray, and list of ndarray
        The refits, with a leading axis for the resamples.
    confidence : float
        The intervals' level.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorGLM
    >>> bootstrap(TensorGLM(), X, y, n_resamples=20).upper[0].shape
    (4, 1)
    """

    weights: np.ndarray
    factors: list[np.ndarray]
    lower: list[np.ndarray]
    upper: list[np.ndarray]
    frequency: list[np.ndarray]
    weights_lower: np.ndarray
    weights_upper: np.ndarray
    resampled_weights: np.ndarray
    resampled_factors: list[np.ndarray]
    confidence: float

    def __repr__(self) -> str:
        count, shape = len(self.resampled_weights), tuple(map(len, self.factors))
        return (
            f"BootstrapResult(n_resamples={count}, confidence={self.confidence:g}, shape={shape}, "
            f"components={len(self.weights)})"
        )


@without_autocast
@documented()
def bootstrap(
    estimator: SupervisedModel | Decomposition,
    X: Any,
    y: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    *,
    groups: Any = None,
    offset: Any = None,
    n_resamples: int = 500,
    confidence: float = 0.95,
    retune: bool = False,
    random_state: Any = None,
    verbose: bool | int = False,
) -> BootstrapResult:
    """Refit a model on resamples of its training data, and summarise each mode's weights.

    A resample is a vector of sample weights, so the copies of a sample always share a fold. Classes keep
    their sizes. Each refit's components are matched to those of the fit to all samples, in order and sign.
    For the ridge and auto models they are those of the low-rank summary. A decomposition's outliers stay out,
    and the intervals of its first mode are those of each sample's scores on the refits' loadings.

    Parameters
    ----------
    estimator : a supervised model or a decomposition of tensorreg
        Fitted to these data, or not fitted yet, in which case a clone is. It is left unchanged.
    X
    y : array or DataFrame
        The outcome, of any kind that the model takes. A decomposition has none.
    covariates
    sample_weight : array of shape (n_samples,), optional
        A weight counts as that many copies, each of which is drawn on its own.
    groups : array of shape (n_samples,), optional
        Samples that share a value are drawn together.
    offset
    n_resamples : int
        The number of refits.
    confidence : float
        The share of the refits that an interval covers.
    retune : bool
        Let a self-tuning supervised estimator choose its rank and penalties anew in each resample, instead of
        keeping those chosen on all samples. The ridge and auto models always do. The scaling that a tuned GLM
        or DWD chose under `standardize="auto"` is kept in any case.
    random_state, verbose

    Returns
    -------
    BootstrapResult
        The components with their intervals.

    Examples
    --------
    >>> from tensorreg import SparseCP
    >>> from tensorreg.datasets import make_sparse_cp
    >>> data = make_sparse_cp((20, 10, 8), rank=2)
    >>> bootstrap(SparseCP(2), data.Z, n_resamples=20).lower[1].shape
    (10, 2)
    """
    count = check_integer("n_resamples", n_resamples, 2)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    if not isinstance(retune, bool | np.bool_):
        raise ValueError(f"retune must be True or False; got {retune!r}.")
    if isinstance(estimator, Decomposition):
        if retune or any(each is not None for each in (y, covariates, sample_weight, offset)):
            raise ValueError(
                "The bootstrap of a decomposition takes no y, covariates, weights, offset or retune."
            )
        again, seed = Resampled.of(estimator, X), check_seed(random_state)
        resamples = Resamples(again.weights(), None if groups is None else to_numpy(groups), None, seed)
        reference = Reference(again.model.weights_, again.model.factors_, False, bool(again.plan.nonnegative))
        checkpoint.identify(again.model, n_resamples=count, seed=seed, groups=groups)
        return _summarise(reference, _draw(again, resamples, reference, count, verbose), confidence)
    if not isinstance(estimator, SupervisedModel):
        raise TypeError(
            "bootstrap needs one of tensorreg's supervised estimators or decompositions; got "
            f"{type(estimator).__name__}."
        )
    refitter = Refitter.of(
        estimator,
        X,
        y,
        retune,
        covariates=covariates,
        sample_weight=sample_weight,
        groups=groups,
        offset=offset,
    )
    model, inputs, seed = refitter.model, refitter.inputs, check_seed(random_state)
    resamples = Resamples(to_numpy(inputs.weights), inputs.groups, refitter.strata(), seed)
    if resamples.fractions:
        warnings.warn(
            f"sample_weight sums to {resamples.weights.sum():.3g} over {len(resamples.rows)} samples, "
            "too little to count copies. Each sample is drawn as one, and keeps its weight.",
            stacklevel=caller_level(),
        )
    summarised = "summary_fidelity_" in vars(model)  # a summary's components are unique, in any units
    reference = Reference(model.weights_, model.factors_, refitter.has_class_axis, summarised)
    checkpoint.identify(model, n_resamples=count, seed=seed, retune=retune, **refitter.data())
    return _summarise(reference, _draw(refitter, resamples, reference, count, verbose), confidence)


def _draw(
    refitter: Refitter | Resampled,
    resamples: Resamples,
    reference: Reference,
    count: int,
    verbose: bool | int,
) -> list[np.ndarray]:
    """The aligned weights and each mode's factor, with a row for each resample."""
    with checkpoint.loop("resamples") as loop:
        done = list(loop.resume({"done": []})["done"])
        for run in track(refitter.runs(count, _LARGEST_BATCH)[len(done) :], "Bootstrap", verbose):
            counts = np.stack([resamples.counts(number) for number in range(run.start, run.stop)])
            rows = [[*reference.align(outputs), converged] for outputs, converged in refitter(counts)]
            done.append([torch.from_numpy(np.stack(column)) for column in zip(*rows)])
            loop.mark({"done": done})
    *draws, converged = (torch.cat(column).numpy() for column in zip(*done))
    if not converged.all():
        message = f"{(~converged).sum()} of the {count} bootstrap fits did not converge. They are included."
        warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
    return draws


def _summarise(reference: Reference, draws: list[np.ndarray], confidence: float) -> BootstrapResult:
    lower, upper = (
        [np.quantile(part, 0.5 + side * confidence / 2, axis=0) for part in draws] for side in (-1, 1)
    )
    return BootstrapResult(
        weights=reference.weights,
        factors=reference.factors,
        lower=lower[1:],
        upper=upper[1:],
        frequency=[(part != 0).mean(0) for part in draws[1:]],
        weights_lower=lower[0],
        weights_upper=upper[0],
        resampled_weights=draws[0],
        resampled_factors=draws[1:],
        confidence=confidence,
    )

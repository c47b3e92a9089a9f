"""Which indices of each mode can be trusted (Meinshausen and Bühlmann 2010; Shah and Samworth 2013)."""

import warnings
from bisect import bisect_right
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.base import clone, is_classifier
from torch import Tensor

from tensorreg.algebra import cp_to_dense
from tensorreg.estimator.arguments import check_number, check_seed
from tensorreg.estimator.base import without_autocast
from tensorreg.estimator.importances import mode_spreads
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.inference.false_selections import PAIRS, selection_bound
from tensorreg.inference.refits import Refitter
from tensorreg.inference.resamples import Resamples
from tensorreg.labels.labels import bare
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.counterparts import sparse_stand_in
from tensorreg.runtime import checkpoint
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.progress import track
from tensorreg.samples import as_samples
from tensorreg.samples.survey import survey

_HALVES = 2 * PAIRS
# How many halves must choose an index: 60 to 90, as Meinshausen and Bühlmann advise, more for a wide signal.
_LOWEST, _LEVELS = 60, (90, 95, 100)
_ALIKE = 3.0  # the widest ratio of two indices' ranges that may be chance, and not their units


@dataclass(frozen=True, eq=False, repr=False)
class StabilityResult:
    """Which indices of each mode are chosen reliably. Classes share them.

    Attributes
    ----------
    frequencies, selected : list of ndarray of shape (p_d,)
        For each mode, the share of the halves that chose each index, and whether it is stable.
    threshold : float
        The share that makes an index stable.
    bound : float
        The bound on the expected number of false selections.
    n_subsamples : int
        The number of halves.
    model : estimator
        The sparse model that was refitted.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorGLM
    >>> result = stability_selection(TensorGLM(alpha=0.05), X, y)
    >>> [len(mode) for mode in result.selected]
    [4, 3]
    """

    frequencies: list[np.ndarray]  # the share of the half-samples that chose each index
    selected: list[np.ndarray]  # whether that reaches `threshold`
    threshold: float
    bound: float  # on the expected number of false indices among the selected, in all modes together
    n_subsamples: int
    model: str  # the name of the sparse model that chose

    def __repr__(self) -> str:
        counts = ", ".join(f"{chosen.sum()} of {len(chosen)}" for chosen in self.selected)
        return f"StabilityResult(selected=[{counts}], threshold={self.threshold:g}, bound={self.bound:.2g})"


@without_autocast
@documented()
def stability_selection(
    estimator: SupervisedModel,
    X: Any,
    y: Any,
    covariates: Any = None,
    groups: Any = None,
    max_false: float = 1,
    random_state: Any = None,
    *,
    sample_weight: Any = None,
    offset: Any = None,
    verbose: bool | int = False,
) -> StabilityResult:
    """Find the indices of each mode that a sparse model chooses in most halves of the samples.

    The model is tuned once and refitted to 50 complementary pairs of halves. Each fit chooses its strongest
    indices, up to a quota that keeps the expected number of false selections at `max_false` or less.

    Parameters
    ----------
    estimator : estimator
        A GLM, DWD, SURF or auto model, fitted to these data or not fitted yet. It is left unchanged. One with
        no lasso penalty gets one by cross-validation, and a tuned sparse GLM stands in for auto.
    X, y, covariates
    groups : array of shape (n_samples,), optional
        Samples that share a value stay in one half.
    max_false : float
        The bound on the expected number of false selections.
    random_state, sample_weight, offset, verbose

    Returns
    -------
    StabilityResult
        With the `selected` indices of each mode.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorGLM
    >>> result = stability_selection(TensorGLM(alpha=0.05), X, y)
    >>> [len(mode) for mode in result.selected]
    [4, 3]
    """
    limit, seed = check_number("max_false", max_false, strict=True), check_seed(random_state)
    columns = {"covariates": covariates, "sample_weight": sample_weight, "groups": groups, "offset": offset}
    refitter = Refitter.of(_in_common_units(_sparse(estimator), X), X, y, **columns)
    model, inputs = refitter.model, refitter.inputs
    halves = Resamples(to_numpy(inputs.weights), inputs.groups, refitter.strata(), seed)
    checkpoint.identify(model, seed=seed, **refitter.data())
    deviations = inputs.samples.moments(inputs.weights[None])[1][0].cpu().double()
    units = (deviations > 0).double() if model.standardize else deviations
    strengths = _strengths(refitter, halves, units, verbose)
    return _select(strengths, [part.numpy() > 0 for part in _by_index(units)], limit, type(model).__name__)


def can_select(estimator: Any) -> bool:
    """Whether `stability_selection` takes this estimator."""
    try:
        _sparse(estimator)
    except (TypeError, ValueError):
        return False
    return True


def _sparse(estimator: Any) -> Any:
    """`estimator` if it has a penalty that selects, else the tuned sparse model that is nearest to it."""
    name = type(estimator).__name__
    if not isinstance(estimator, SupervisedModel):
        raise TypeError(
            f"stability_selection needs one of tensorreg's sparse supervised estimators; got {name}."
        )
    if (sparse := sparse_stand_in(estimator)) is None:
        glm = "TensorLogisticRegressionCV" if is_classifier(estimator) else "TensorGLMCV"
        raise ValueError(
            f"This {name} keeps every entry, so it selects nothing. Use a model with a lasso penalty, such "
            f"as {glm}(), or read the dense model through activation_pattern."
        )
    return sparse


def _in_common_units(model: SupervisedModel, X: Any) -> SupervisedModel:
    """The model on standardised entries, or a penalty would favour whatever is measured in large units.

    A penalty that the user fixed is kept while the units of all indices are alike.
    """
    if model.standardize:
        return model
    if "cv" not in model.get_params(deep=False):
        values = to_numpy(survey(samples := as_samples(bare(X)), np.zeros(0, np.int64)).by_entry)
        spans = torch.from_numpy(np.nan_to_num(values[1] - values[0], neginf=0)).view(samples.sample_shape)
        if all(own.max() <= _ALIKE * own[own > 0].min() for own in mode_spreads(spans) if own.any()):
            return model
        warnings.warn(
            "The entries of X differ in their units, so stability selection standardises them, and chooses "
            "its own penalty by cross-validation.",
            stacklevel=caller_level(),
        )
        penalty = "alpha" if "alpha" in model.get_params(deep=False) else "l1"
        model = _sparse(clone(model).set_params(**{penalty: 0}))
    return clone(model).set_params(standardize=True)


def _by_index(array: Tensor) -> list[Tensor]:
    """The sum over each slice, for each mode."""
    return [array.movedim(mode, 0).reshape(size, -1).sum(1) for mode, size in enumerate(array.shape)]


def _strengths(refitter: Refitter, halves: Resamples, units: Tensor, verbose: bool | int) -> np.ndarray:
    """The mean square of the standardised coefficient in every slice, (halves, indices of all modes).

    A mean, since by their sums the indices of a short mode would outrank those of a long one on noise.
    """
    entries = torch.cat(_by_index((units > 0).double())).clamp_min(1)

    def strength(outputs: list[list[Tensor]]) -> Tensor:
        arrays = (cp_to_dense([factor.double() for factor in factors]) * units for factors in outputs)
        return torch.stack([torch.cat(_by_index(array.square_())) for array in arrays]).sum(0) / entries

    with checkpoint.loop("halves") as loop:
        done = list(loop.resume({"done": []})["done"])
        for run in track(refitter.runs(_HALVES, _HALVES)[len(done) :], "Half-samples", verbose):
            weights = np.stack([halves.half(number) for number in range(run.start, run.stop)])
            done.append(torch.stack([strength(outputs) for outputs, _ in refitter(weights)]))
            loop.mark({"done": done})
    return torch.cat(done).numpy()


def _select(strengths: np.ndarray, varies: list[np.ndarray], limit: float, model: str) -> StabilityResult:
    """Let each half choose up to a quota, and apply the lowest threshold that keeps the bound."""
    ends = np.cumsum([len(mode) for mode in varies])[:-1]
    # The only index of a mode is in every fit, and is no choice.
    modes = [mode & (mode.sum() > 1 or all(other.sum() == 1 for other in varies)) for mode in varies]
    competes, votes = np.concatenate(modes), np.zeros(strengths.shape[1], dtype=int)
    votes[competes], level, pooled = _vote(strengths[:, competes], limit)
    # Where the fits are sparser than the quota, each mode's own rate of choices allows a lower threshold.
    bounds = np.zeros(_HALVES + 1)
    for mode, own in zip(modes, np.split(votes, ends)):
        bounds += mode.sum() * selection_bound(own[mode].mean() / _HALVES) if own.any() else 0
    bounds[level] = min(bounds[level], pooled)
    needed = _LOWEST + int(np.argmax(bounds[_LOWEST:] <= limit))
    votes[np.concatenate(varies) & ~competes] = votes.max()
    frequencies, selected = np.split(votes / _HALVES, ends), np.split(votes >= needed, ends)
    return StabilityResult(frequencies, selected, needed / _HALVES, float(bounds[needed]), _HALVES, model)


def _vote(strengths: np.ndarray, limit: float) -> tuple[np.ndarray, int, float]:
    """How many halves choose each index, how many must, and the bound that their quota then gives.

    A stricter level allows a larger quota. It is taken if it selects more than the last quota could hold.
    """
    count, ranked = strengths.shape[1], np.sort(np.pad(strengths, ((0, 0), (1, 0))), axis=1)

    def bound(quota: int, level: int) -> float:
        return count * float(selection_bound(quota / count)[level]) if quota else 0.0

    result, held = (np.zeros(count, dtype=int), _LEVELS[0], 0.0), 0
    for level in _LEVELS:
        quota = bisect_right(range(1, count + 1), limit, key=partial(bound, level=level))
        # Equals, such as a symmetric fit's row and column, are chosen together or not at all.
        votes = (strengths > ranked[:, -quota - 1, None]).sum(0)
        if not held or (votes >= level).sum() > held:
            result = votes, level, bound(quota, level)
        held = quota
    if count and not held:
        warnings.warn(
            f"max_false={limit:g} is too low to select among {count} indices.", stacklevel=caller_level()
        )
    return result

"""Whether X predicts better than chance, or than the covariates: a permutation test of a held-out score."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.metrics import get_scorer

from tensorreg.estimator.arguments import check_integer, check_option, check_seed
from tensorreg.estimator.base import without_autocast
from tensorreg.inference.outer.predict import Responses
from tensorreg.inference.outer.studies import held_for, read_study
from tensorreg.inference.permuting.blocks import Blocks
from tensorreg.inference.permuting.exchange import EXCHANGES, OBSERVED, Exchange
from tensorreg.inference.permuting.folds import Folds, plan_folds
from tensorreg.inference.permuting.held_out import HeldOutScore
from tensorreg.inference.permuting.metrics import metrics_of
from tensorreg.labels.labels import bare, is_labelled
from tensorreg.runtime import checkpoint
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.memory import batches
from tensorreg.runtime.progress import track
from tensorreg.study.matching import leading_array
from tensorreg.study.reuse import reusing
from tensorreg.study.study import Study

_LARGEST_BATCH = 1000  # progress and checkpoints come between batches
_MOST_PERMUTATIONS = 10**7


@dataclass(frozen=True, eq=False, repr=False)
class PermutationResult:
    """A held-out score, and what it would be if X added nothing.

    Attributes
    ----------
    score, pvalue : float
        The held-out score, and the share of permutations that reach it, with the data counted as one.
    null_scores, numbers : ndarray of shape (n_permutations,)
        Each permutation's score, and its number.
    scoring, scheme : str
        The name of the score, and how the target was permuted.
    covariate_score : float or None
        The score of the covariates alone.
    seed : int
        Parts that share it can be joined by `merge`.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorRidge
    >>> permutation_test(TensorRidge(), X, y, n_permutations=19).null_scores.shape
    (19,)
    """

    score: float
    null_scores: np.ndarray
    numbers: np.ndarray  # of the permutations behind `null_scores`
    scoring: str
    scheme: str  # what was permuted and how, in words
    covariate_score: float | None = None  # of a linear model of the covariates alone
    seed: int = 0

    @property
    def pvalue(self) -> float:
        """The share of all scores, the observed one included, that reach it."""
        reached = int((np.asarray(self.null_scores) >= self.score).sum())
        return (1 + reached) / (1 + len(self.null_scores))

    @classmethod
    def merge(cls, parts: Iterable[Self]) -> Self:
        """Join the results of one test that were computed for different `numbers`."""
        parts = list(parts)
        if not parts:
            raise ValueError("merge needs at least one result.")
        first = parts[0]
        numbers = np.concatenate([part.numbers for part in parts])
        for part in parts:
            same = (part.scoring, part.scheme, part.seed) == (first.scoring, first.scheme, first.seed)
            if not (same and np.isclose(part.score, first.score, 1e-3, 1e-3 * np.std(part.null_scores))):
                raise ValueError(f"These are results of different tests: {first!r} and {part!r}.")
        if len(np.unique(numbers)) < len(numbers):
            raise ValueError("A permutation is in several results. Give each job its own `numbers`.")
        # Machines round differently, and a tie with a part's own score stays a tie.
        null = [
            np.where(np.equal(part.null_scores, part.score), first.score, part.null_scores) for part in parts
        ]
        return replace(first, null_scores=np.concatenate(null)[numbers.argsort()], numbers=np.sort(numbers))

    def __repr__(self) -> str:
        return (
            f"PermutationResult(scoring={self.scoring!r}, score={self.score:.4g}, pvalue={self.pvalue:.4g}, "
            f"n_permutations={len(self.null_scores)})"
        )


@without_autocast
@documented()
def permutation_test(
    estimator: Any,
    X: Any,
    y: Any,
    covariates: Any = None,
    groups: Any = None,
    n_permutations: int = 999,
    cv: Any = 5,
    scoring: Any = None,
    random_state: Any = None,
    *,
    sample_weight: Any = None,
    offset: Any = None,
    exchange: str = "auto",
    numbers: Sequence[int] | None = None,
    verbose: bool | int = False,
) -> PermutationResult:
    """Test whether X predicts y better than chance, or with `covariates`, better than they do alone.

    A clone of `estimator` is fitted, and tuned, in every fold of every permutation.

    Parameters
    ----------
    estimator : regressor or classifier
        Of any library. One that takes no covariates gets them as further columns.
    X, y, covariates
    groups : array of shape (n_samples,), optional
        Samples that share a value stay in one fold, and trade their responses together.
    n_permutations : int
        The least p-value is one over one more than this.
    cv
    scoring : str or scorer, optional
        A scikit-learn scorer or its name. None is R² for numbers, and the AUC for classes.
    random_state
    sample_weight, offset : arrays of shape (n_samples,), optional
        As in `fit`. A weight moves with its response; an offset counts as a covariate.
    exchange : str
        Where y varies within groups, "within" only shuffles it there, "whole" only trades whole groups, and
        "auto" does both.
    numbers : iterable of int, optional
        Compute only these of the permutations 0 to `n_permutations` − 1, for `PermutationResult.merge`.
    verbose

    Returns
    -------
    PermutationResult
        With the `score` and its `pvalue`.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorRidge
    >>> permutation_test(TensorRidge(), X, y, n_permutations=19).pvalue
    0.05
    """
    chosen = _check_numbers(numbers, check_permutations(n_permutations))
    seed = check_seed(random_state)
    check_option("exchange", exchange, EXCHANGES)
    columns = {"covariates": covariates, "sample_weight": sample_weight, "groups": groups, "offset": offset}
    whole = held_for(estimator, read_study(estimator, X, y, **columns))
    study = whole.take(whole.used)
    metrics = metrics_of(study.outcome)
    scoring = next(iter(metrics)) if scoring is None else scoring
    if not (isinstance(scoring, str) or callable(scoring)):
        raise ValueError(f"scoring must be one scikit-learn scorer, its name, or None; got {scoring!r}.")
    name = scoring if isinstance(scoring, str) else getattr(scoring, "__name__", repr(scoring))
    statistic = HeldOutScore(estimator, study, scoring if name in metrics else get_scorer(scoring))
    folds, design = plan_folds(cv, Exchange.of(study, exchange, seed), whole)
    return run_permutations(statistic, design, folds, chosen, name, verbose)


def check_permutations(count: int, least: int = 1, name: str = "n_permutations") -> int:
    if check_integer(name, count, least) > _MOST_PERMUTATIONS:
        raise ValueError(
            f"{name}={count:,} could not finish; the most is {_MOST_PERMUTATIONS:,}. "
            "9,999 already give p-values down to 0.0001."
        )
    return int(count)


def run_permutations(
    statistic: HeldOutScore,
    design: Exchange,
    folds: Folds,
    numbers: list[int],
    name: str,
    verbose: bool | int = False,
) -> PermutationResult:
    """The test of `statistic`, which is called `name`, for these `numbers` of permutations."""
    study = statistic.study
    design.warn_if_too_few()
    checkpoint.identify(
        statistic.estimator,
        X=_fingerprinted(study),
        y=study.outcome.y if study.outcome.marks is None else study.outcome.marks,
        sample_weight=study.outcome.weights,
        folds=folds(design.y) if callable(folds) else folds,
        permutations=[np.array(numbers), design.seed, design.levels],
        scorer=name,
        covariates=study.covariates.values,
        groups=study.groups,
        offset=study.outcome.offset,
    )
    scores, baselines = _run(statistic, design, folds, [OBSERVED, *numbers], verbose)
    if np.isnan((scores + baselines)[0]):
        raise ValueError(
            f"The score {name} is not defined on these folds. Use fewer folds, or another score."
        )
    # What X adds is compared, as the covariates' own score varies between permutations for other reasons.
    null = scores[1:] + (baselines[0] - baselines[1:])
    # A tie but for rounding is one, and a permutation that has no score counts against the model.
    null[np.isclose(null, scores[0], 1e-9, 1e-9 * np.nanstd(scores)) | np.isnan(null)] = scores[0]
    alone = float(baselines[0]) if design.covariates.shape[1] else None
    scheme = design.describe()
    return PermutationResult(float(scores[0]), null, np.array(numbers), name, scheme, alone, design.seed)


def _fingerprinted(study: Study) -> object:
    """X in the form by which the checkpoints of every release know it."""
    array = leading_array({name: array.source for name, array in study.arrays.items()})
    held = next(each for each in study.arrays.values() if each.source is array)
    is_plain = not (study.is_dict or is_labelled(array))
    return held.samples if is_plain and held.samples is not None else bare(held.data)


def _check_numbers(numbers: Sequence[int] | None, count: int) -> list[int]:
    chosen = np.arange(count) if numbers is None else np.asarray(numbers)
    valid = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
    if not (valid and len(np.unique(chosen)) == len(chosen) and chosen.min() >= 0 and chosen.max() < count):
        raise ValueError(
            f"numbers must be distinct integers from 0 to {count - 1}, such as a range; got {numbers!r}."
        )
    return chosen.tolist()


def _run(
    statistic: HeldOutScore, design: Exchange, folds: Folds, numbers: list[int], verbose: bool | int
) -> np.ndarray:
    """The scores of these permutations, and those of a model without X, (2, len(numbers))."""
    outcome = statistic.study.outcome
    count = len(numbers)
    weights = outcome.weights
    width = max(outcome.y[0].size if outcome.y.ndim > 1 else 1, len(getattr(outcome, "classes", ())))
    most = _LARGEST_BATCH if statistic.batched and not callable(folds) else 1
    runs = max(
        batches(count, 128 * len(weights) * width * (2 + design.covariates.shape[1])),
        batches(count, 1, most),
        key=len,
    )
    # Trading between groups of unequal size changes the response's spread, and so the score without X.
    compared = design.covariates.shape[1] or np.ptp(design.sizes)
    # A batch shares its work by itself, and mostly comes only once.
    arrays = () if most > 1 else statistic.study.arrays.values()
    held = [array.samples for array in arrays if array.samples is not None]
    blocks = Blocks(statistic, design, numbers, held if not callable(folds) else [])
    with checkpoint.loop("permutations") as loop, reusing(held) as kept:
        state = loop.resume({"done": 0, "scores": torch.from_numpy(np.zeros((2, count)))})
        scores = state["scores"].numpy()
        for run in track(runs[state["done"] :], "Permutations" if most == 1 else "Batches", verbose):
            Y, sources = design.draw(numbers[run])
            # What the fits have to say, they say of the true response.
            with warnings.catch_warnings(action="ignore") if run.start else nullcontext():
                responses = Responses(Y, weights[sources])
                splits = folds(Y[0]) if callable(folds) else folds
                with blocks.around(run.start):
                    scores[0, run] = statistic(responses, splits, verbose)
                scores[1, run] = statistic.without_x(responses, splits) if compared else 0
            kept.end_round()
            state["done"] += 1
            loop.mark(state)
    return scores

"""The scalings of X among which a tuned model of low rank chooses: raw, standardised and whitened."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.algebra import eigh, mode_products, unfold
from tensorreg.estimator.arguments import check_flags, check_integer, check_number, check_option
from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.labels.outputs import to_numpy
from tensorreg.nn.linear import CPLinear
from tensorreg.runtime.transfer import send
from tensorreg.samples.mapped import gathered, mapped, settled
from tensorreg.selection.results import Row
from tensorreg.selection.sparsity import (
    Candidate,
    sparsest,
    sparsity_scores,
    warn_if_nothing_is_left,
    zero_shares,
)

AUTO = "auto"
WHITEN = "whiten"
NAMES: dict[bool | str, str] = {False: "raw", True: "standardised", WHITEN: "whitened"}
_LONGEST = 2048  # A longer mode is not whitened, as its covariance would cost more than the fit.
# The covariances come from evenly spaced samples with about this many entries, or from this many samples.
_ENTRIES = 2**23
_FEWEST = 32


class Search(Protocol):
    """The scored candidates of one scaling."""

    @property
    def rows(self) -> list[Row]: ...

    @property
    def best(self) -> Row: ...

    def candidates(self) -> list[Candidate]: ...

    def lead(self, row: Row, rival: Row) -> tuple[float, float]:
        """How much higher `row` scores than a `rival` on the same folds, and the standard error of that."""


Model = TypeVar("Model", bound=SupervisedModel)
Fit = TypeVar("Fit")
Searched = TypeVar("Searched", bound=Search)


@dataclass(frozen=True)
class Whitening:
    """Standardising, and then a symmetric matrix along each mode. That keeps a CP rank, but no zeros."""

    scale: Tensor
    roots: list[Tensor | None]

    @classmethod
    def of(cls, inputs: Inputs) -> "Whitening":
        samples = inputs.samples
        used = np.flatnonzero(to_numpy(inputs.weights))
        used = used[:: max(1, len(used) // max(_FEWEST, _ENTRIES // samples.sample_size))]
        mean, spread = inputs.gaps.moments(samples, inputs.weights)
        scale = torch.where(spread > 0, 1 / spread, 0)
        block = gathered(samples.select(used)).sub_(mean).mul_(scale)
        weights = inputs.weights[send(used, block.device)]
        block.flatten(1).mul_((weights / weights.mean()).sqrt()[:, None])
        return cls(scale, [_inverse_root(block, mode) for mode in range(mean.ndim)])

    def applied(self, inputs: Inputs) -> Inputs:
        def change(block: Tensor) -> Tensor:
            return mode_products(block * self.scale, self.roots)

        samples = settled(mapped(inputs.samples, change), costly=True)
        return replace(inputs, samples=samples, gaps=replace(inputs.gaps, excluded=None))

    @torch.no_grad()
    def undo(self, model: SupervisedModel, inputs: Inputs) -> None:
        """Turn a fit to the whitened samples into the same model of the `inputs` as they were given."""
        module = model.module_
        assert isinstance(module, CPLinear)
        for factor, root in zip(module.factors, self.roots):
            factor.copy_(factor if root is None else root @ factor)
        module.scale = self.scale
        model._keep(module, inputs, module.factors_by_output())


def _inverse_root(block: Tensor, mode: int) -> Tensor | None:
    if not 1 < block.shape[mode + 1] <= _LONGEST:
        return None
    rows = unfold(block, mode + 1)
    values, vectors = eigh((rows @ rows.T).double())
    values = (values / values.mean()).nan_to_num(1.0).clamp_min(0) + constants.MODE_FLOOR
    return (vectors * values.rsqrt() @ vectors.T).to(block.dtype)


@dataclass(frozen=True)
class Scaled(Generic[Model]):
    """One scaling: the estimator with a plain `standardize`, and the data to fit that to."""

    choice: bool | str
    estimator: Model
    inputs: Inputs
    whitening: Whitening | None


def plain_estimators(estimator: Model) -> dict[bool | str, Model]:
    """A copy with a plain `standardize` for each scaling that is asked for, the preferred first."""
    given = estimator.standardize
    choices = [given if isinstance(given, str) else bool(given)]
    if choices == [AUTO]:
        choices = [True, False] if getattr(estimator, "nonnegative", False) else [True, False, WHITEN]
    plains = {choice: copy(estimator).set_params(standardize=choice is True) for choice in choices}
    for choice in choices[1:]:
        # A generator that they shared would give each scaling other folds.
        plains[choice].set_params(random_state=deepcopy(estimator.random_state))
    return plains


def scalings(estimator: Model, inputs: Inputs) -> Iterator[Scaled[Model]]:
    for choice, plain in plain_estimators(estimator).items():
        whitening = Whitening.of(inputs) if choice == WHITEN else None
        yield Scaled(choice, plain, inputs if whitening is None else whitening.applied(inputs), whitening)


def _best_of(searches: Sequence[Search]) -> Row:
    """The first search's best candidate, unless a later one's clearly leads."""
    best = searches[0].best
    for search in searches[1:]:
        gain, standard_error = search.lead(search.best, best)
        best = search.best if gain > constants.SCALING_LEAD * standard_error else best
    return best


class TunedScaling(SupervisedModel):
    """What the tuned GLM and DWD share: the arguments `standardize` and `sparsity`, and their results."""

    sparsity: str
    # Models of earlier releases lack these.
    standardize_: bool | str | None = None
    scaling_scores_: dict[str, float] | None = None
    sparsity_scores_: dict[str, float] | None = None

    def _check_scaling(self) -> None:
        is_required = check_option("sparsity", self.sparsity, ("allowed", "required")) == "required"
        if not isinstance(self.standardize, str):
            check_flags(self, "standardize")
        elif self.standardize not in (AUTO, WHITEN):
            raise ValueError(
                f"standardize must be True, False, 'whiten' or 'auto'; got {self.standardize!r}."
            )
        elif self.standardize == WHITEN and (is_required or getattr(self, "nonnegative", False)):
            raise ValueError(
                "standardize='whiten' mixes the entries, so it keeps neither the zeros of "
                "sparsity='required' nor the signs of nonnegative=True."
            )

    def _check_arguments(self) -> None:
        self._check_scaling()
        check_flags(self, "fit_intercept")
        check_number("tol", self.tol)
        check_integer("max_iter", self.max_iter)

    @property
    def _is_whitened(self) -> bool:
        return self.standardize_ == WHITEN

    def _choose(
        self,
        inputs: Inputs,
        run: Callable[[Scaled[Self]], Searched],
        finish: Callable[[Searched, Row], tuple[Fit, list[Tensor]]],
    ) -> tuple[Scaled[Self], Searched, Row, Fit]:
        """The chosen scaling, its search, its candidate and that one's final fit.

        `run` searches under a scaling, and `finish` gives a candidate's final fit with its factors.
        """
        tried = [(scaled, run(scaled)) for scaled in scalings(self, inputs)]
        listed = [(scaled, search, row) for scaled, search in tried for row in search.rows]
        candidates = [
            candidate if scaled.whitening is None or candidate.zeros == 1 else replace(candidate, zeros=0.0)
            for scaled, search in tried
            for candidate in search.candidates()
        ]

        def standard_error(first: int, second: int) -> float:
            _, search, row = listed[first]
            return search.lead(row, listed[second][2])[1]

        is_required = self.sparsity == "required"
        best = _best_of([search for _, search in tried])
        place = next(place for place, (_, _, row) in enumerate(listed) if row is best)
        while True:
            place = sparsest(candidates, standard_error) if is_required else place
            fit, factors = finish(*listed[place][1:])
            if not is_required or zero_shares([factors])[0] > 0:
                break
            # The search is less precise than the final fit, which has filled this candidate's few zeros.
            candidates[place] = replace(candidates[place], zeros=0.0)
        if is_required:
            warn_if_nothing_is_left(candidates, place)
        self.sparsity_scores_ = sparsity_scores(candidates, place)
        self.scaling_scores_ = {
            NAMES[scaled.choice]: float(search.best["mean_score"]) for scaled, search in tried
        }
        return *listed[place], fit

    def _keep_scaling(self, scaled: Scaled[Self], inputs: Inputs) -> None:
        """Complete a fit that was kept under this scaling."""
        self.standardize_ = scaled.choice
        if scaled.whitening is not None:
            scaled.whitening.undo(self, inputs)

    def _pinned_scaling(self) -> dict[str, object]:
        scaling = self.standardize if self.standardize_ is None else self.standardize_
        return {"standardize": scaling, "sparsity": "allowed"}

    def _choices(self) -> dict[str, float | list[float]]:
        chosen = super()._choices()
        chosen.pop("standardize", None)
        if self.standardize == AUTO:
            chosen |= {"standardize": self.standardize_ is True, "whiten": self._is_whitened}
        return chosen


def standardizes(estimator: SupervisedModel) -> bool:
    """Whether the penalty acts on standardised entries; under "auto", as the fit has chosen."""
    given = estimator.standardize
    return vars(estimator).get("standardize_") is True if isinstance(given, str) else bool(given)

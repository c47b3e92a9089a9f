"""A study as the solvers take it, with all that a fit learns from its training samples before it solves."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.checks.form import check_symmetries, learn_symmetries
from tensorreg.estimator.checks.ranges import (
    Naming,
    Ranges,
    check_samples,
    check_target,
    entries_to_watch,
    learn_ranges,
)
from tensorreg.estimator.gaps import Gaps, close_gaps, learn_gaps
from tensorreg.estimator.imputer import Imputer
from tensorreg.labels.labels import is_numbered
from tensorreg.labels.outputs import to_numpy
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.choose import Expectation
from tensorreg.outcomes.classes import check_two_classes
from tensorreg.runtime.transfer import send
from tensorreg.samples import Samples
from tensorreg.samples.precision import conditioned, in_double, needs_double
from tensorreg.samples.survey import Survey, survey
from tensorreg.study.levels import Levels
from tensorreg.study.matching import Data
from tensorreg.study.reuse import reused, selected
from tensorreg.study.study import SINGLE, Study


@dataclass(frozen=True)
class Inputs:
    """Checked training data. Tensors have the samples' dtype and device."""

    samples: Samples
    y: np.ndarray  # (n,): numbers or labels, as `Outcome.guide` gives them
    covariates: Tensor  # (n, q); q may be 0
    weights: Tensor  # (n,)
    groups: np.ndarray | None = None  # (n,)
    offset: np.ndarray | None = None
    mode_names: list[str] | None = None
    mode_labels: list[np.ndarray | None] | None = None
    covariate_names: np.ndarray | None = None
    space: dict[str, Any] | None = None
    gaps: Gaps = field(default_factory=Gaps)
    ranges: Ranges | None = None
    covariate_levels: Levels = field(default_factory=dict)
    positions: np.ndarray | None = None  # the row that each sample was given in, if they were reordered
    only_predicts: bool = False  # as in `Study`
    is_permuted: bool = False  # likewise

    def numeric_y(self) -> Tensor:
        return to_samples(self.y, "y", self.samples)

    def position(self, row: int) -> int:
        """Where the user has the sample that is in this `row` here, for a message."""
        return int(row if self.positions is None else self.positions[row])

    def in_given_order(self, values: np.ndarray) -> np.ndarray:
        """A result for each sample, as the user has the samples."""
        return values if self.positions is None else values[np.argsort(self.positions)]


class Fitted(Protocol):
    """What new samples are checked against."""

    coef_: np.ndarray
    covariate_names_: np.ndarray | None
    excluded_: np.ndarray | None
    imputer_: Imputer | None
    ranges_: Ranges | None


def to_samples(values: np.ndarray, name: str, samples: Samples) -> Tensor:
    """Finite numbers in the dtype of the samples, on their device."""
    numbers = np.asarray(values, np.float64)
    if np.abs(numbers).max(initial=0) > torch.finfo(samples.dtype).max:
        raise ValueError(f"{name} overflows {samples.dtype}. Rescale it, or pass X as float64.")
    return send(numbers, samples.device, samples.dtype)


def as_inputs(study: Study, samples: Samples) -> Inputs:
    """The study's columns beside `samples`, which hold its one array. Nothing is learnt."""
    array = study.arrays[SINGLE]
    mode_names, mode_labels = array.mode_labels
    return Inputs(
        samples,
        study.outcome.guide(),
        to_samples(study.covariates.values, "covariates", samples),
        to_samples(study.weights, "sample_weight", samples),
        study.groups,
        study.offset,
        mode_names,
        mode_labels,
        study.covariates.names,
        array.space,
        covariate_levels=study.covariates.levels,
        only_predicts=study.only_predicts,
        is_permuted=study.is_permuted,
    )


def prepare(study: Study, device: str | torch.device | None, impute: bool) -> tuple[Inputs, Outcome]:
    """Finite training data in the order of `study.order`, and their outcome.

    Messages give a sample's position as the user has it, so the samples are reordered last.
    """
    samples = study.arrays[SINGLE].on(device)
    outcome = study.outcome.for_training()
    guide = outcome.guide()
    # Only the first of a test's responses is warned of, so the later ones can share all of this.
    settings = ("survey", study.covariates.values, study.weights > 0)
    seen, ranges = reused(samples, settings, partial(_surveyed, study, samples), _bytes_surveyed)
    numeric = guide if not outcome.has_labels and guide.dtype.kind in "fiu" else None
    samples = conditioned(samples, seen, covariates=study.covariates.values, y=numeric)
    response = None
    if impute:
        response = _indicators(guide) if outcome.has_labels else guide.astype(np.float64)
    order = None if is_numbered(study.order) else study.order
    weights = to_samples(study.weights, "sample_weight", samples)
    samples, gaps = learn_gaps(samples, weights, response, seen.complete, order)
    study = study.released().with_outcome(outcome)
    if order is not None:
        samples = selected(samples, order)
        study = study.take(order)
    return replace(as_inputs(study, samples), gaps=gaps, ranges=ranges, positions=order), study.outcome


def _surveyed(study: Study, samples: Samples) -> tuple[Survey, Ranges | None]:
    entries = entries_to_watch(samples.n, samples.sample_size)
    seen = survey(samples, entries)
    ranges = learn_and_check_ranges(study, samples, seen, entries)
    return seen, ranges and replace(ranges, symmetries=learn_symmetries(samples))


def _bytes_surveyed(surveyed: tuple[Survey, Ranges | None]) -> int:
    seen = surveyed[0]
    return seen.table.nbytes + seen.by_entry.nbytes


def read_inputs(X: Data, y: Data, covariates: Data, sample_weight: Data, device: Any) -> Inputs:
    """`prepare` for a function that takes one array and one number for each sample."""
    study = Study.read(X, y, covariates, sample_weight, expects=Expectation("This function", ("numbers",)))
    study.single_array("this function")
    return prepare(study, device, impute=False)[0]


def learn_and_check_ranges(
    study: Study, samples: Samples, seen: Survey, entries: np.ndarray
) -> Ranges | None:
    """The training samples' ranges, with a warning for those outside them. Weight 0 hides a sample."""
    covariates = study.covariates.values
    used = study.weights > 0
    naming = Naming(study.ids, samples.sample_shape, study.covariates.names)
    ranges = learn_ranges(seen, entries, covariates, used)
    if ranges is not None:
        check_samples(ranges, seen, covariates, naming, used)
    check_outcome(study)
    return ranges


def check_outcome(study: Study) -> None:
    """Warn of wild values of the outcome."""
    quantities = study.outcome.quantities
    if quantities is not None:
        check_target(quantities, Naming(study.ids, ()), study.weights > 0)


def check_new(samples: Samples, study: Study, fit: Fitted, trained_on: bool) -> tuple[Samples, Tensor]:
    """New samples and their covariates, ready to be scored.

    Samples that the model was `trained_on` are prepared as in the fit. Others are held against its ranges.
    """
    ranges = None if trained_on else fit.ranges_
    covariates = study.covariates.values
    chosen = np.zeros(0, np.int64) if ranges is None else ranges.entries
    seen = survey(samples, entries_to_watch(samples.n, samples.sample_size, chosen))
    if ranges is not None:
        naming = Naming(study.ids, samples.sample_shape, fit.covariate_names_)
        check_samples(ranges, seen, covariates, naming)
        check_symmetries(ranges.symmetries, samples)
    if trained_on:
        samples = conditioned(samples, seen, covariates=covariates)
    elif samples.dtype == torch.float32 and fit.coef_.dtype == np.float64 and needs_double(seen.by_entry):
        samples = in_double(samples)
    if not seen.complete:
        samples = close_gaps(samples, Gaps(fit.excluded_, fit.imputer_))
    return samples, to_samples(covariates, "covariates", samples)


def _indicators(y: np.ndarray) -> np.ndarray:
    classes, codes = np.unique(y, return_inverse=True)
    return np.eye(len(classes))[codes]


def encode_labels(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each sample's index among them."""
    check_two_classes(inputs.y, to_numpy(inputs.weights))
    classes, codes = np.unique(inputs.y, return_inverse=True)
    return classes, codes

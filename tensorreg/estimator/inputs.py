"""Checks and conversions of the data given to a supervised model."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from torch import Tensor

from tensorreg.estimator.checks.form import check_symmetries, learn_symmetries
from tensorreg.estimator.checks.ranges import (
    Naming,
    Ranges,
    check_samples,
    check_target,
    entries_to_watch,
    learn_ranges,
    sample_ids,
)
from tensorreg.estimator.gaps import Gaps, close_gaps, learn_gaps, nonfinite_error
from tensorreg.estimator.imputer import Imputer
from tensorreg.labels.labels import bare, read_mode_labels, read_space
from tensorreg.labels.outputs import to_numpy
from tensorreg.samples import Samples, as_samples, resolve_device, to_tensor
from tensorreg.samples.precision import (
    conditioned,
    in_double,
    needs_double,
)
from tensorreg.samples.survey import Survey, survey
from tensorreg.study.levels import Levels, code_levels
from tensorreg.study.matching import match_columns, match_samples, read_column_names, samples_first

_MOST_CLASSES = 1000


@dataclass(frozen=True)
class Inputs:
    """Checked training data. Tensors have the samples' dtype and device."""

    samples: Samples
    y: np.ndarray  # (n,), as given
    covariates: Tensor  # (n, q); q may be 0
    weights: Tensor  # (n,)
    groups: np.ndarray | None = None  # (n,)
    offset: Any = None  # in the samples' order; the model checks it
    mode_names: list[str] | None = None
    mode_labels: list[np.ndarray | None] | None = None
    covariate_names: np.ndarray | None = None
    space: dict[str, Any] | None = None
    gaps: Gaps = field(default_factory=Gaps)
    ranges: Ranges | None = None
    covariate_levels: Levels = field(default_factory=dict)

    def numeric_y(self) -> Tensor:
        return read_column(self.y, "y", self.samples)


class Fitted(Protocol):
    """What new samples are checked against."""

    coef_: np.ndarray
    covariate_names_: np.ndarray | None
    covariate_levels_: Levels | None
    excluded_: np.ndarray | None
    imputer_: Imputer | None
    ranges_: Ranges | None


def read_inputs(
    X: Any,
    y: Any,
    covariates: Any,
    sample_weight: Any,
    device: Any,
    groups: Any = None,
    offset: Any = None,
    *,
    impute: bool = False,
    classes: bool = False,
) -> Inputs:
    """Training data, matched by name and id, and finite. `classes` says whether y holds labels."""
    X = samples_first(X, y)
    samples = as_samples(bare(X), resolve_device(device, bare(X)))
    given = match_samples(
        X, y=y, covariates=covariates, sample_weight=sample_weight, groups=groups, offset=offset
    )
    inputs = read_columns(samples, **given)
    if classes:
        _check_class_count(inputs.y)
    numeric = inputs.y if not classes and inputs.y.dtype.kind in "fiu" else None
    entries = entries_to_watch(samples.n, samples.sample_size)
    seen = survey(samples, entries)
    ranges = _learn_ranges(inputs, seen, entries, numeric, sample_ids(X, *given.values()))
    ranges = ranges and replace(ranges, symmetries=learn_symmetries(samples))
    samples = conditioned(samples, seen, covariates=to_numpy(inputs.covariates), y=numeric)
    if samples.dtype != inputs.samples.dtype:
        inputs = read_columns(samples, **given | {"y": inputs.y})
    response = None
    if impute:
        response = _indicators(inputs.y) if classes else to_numpy(inputs.numeric_y()).astype(np.float64)
    samples, gaps = learn_gaps(samples, inputs.weights, response, seen.complete)
    names, labels = read_mode_labels(X, len(samples.sample_shape))
    offset = (
        match_classes(inputs.offset, np.unique(inputs.y)) if classes and offset is not None else inputs.offset
    )
    return replace(
        inputs,
        samples=samples,
        offset=offset,
        mode_names=names,
        mode_labels=labels,
        space=read_space(X),
        gaps=gaps,
        ranges=ranges,
    )


def check_new(
    samples: Samples, table: Tensor, fit: Fitted, ids: np.ndarray | None, trained_on: bool
) -> tuple[Samples, Tensor]:
    """New samples and covariates, ready to be scored. Samples that the model was `trained_on` are prepared as
    they were in the fit; others are held against its ranges.
    """
    ranges, covariates = None if trained_on else fit.ranges_, to_numpy(table)
    chosen = np.zeros(0, np.int64) if ranges is None else ranges.entries
    seen = survey(samples, entries_to_watch(samples.n, samples.sample_size, chosen))
    if ranges is not None:
        check_samples(ranges, seen, covariates, Naming(ids, samples.sample_shape, fit.covariate_names_))
        check_symmetries(ranges.symmetries, samples)
    if trained_on:
        samples = conditioned(samples, seen, covariates=covariates)
    elif samples.dtype == torch.float32 and fit.coef_.dtype == np.float64 and needs_double(seen.by_entry):
        samples = in_double(samples)
    if not seen.complete:
        samples = close_gaps(samples, Gaps(fit.excluded_, fit.imputer_))
    return samples, table.to(samples.dtype)


def _learn_ranges(
    inputs: Inputs, seen: Survey, entries: np.ndarray, y: np.ndarray | None, ids: np.ndarray | None
) -> Ranges | None:
    """The training samples' ranges, with a warning for those outside them. Weight 0 hides a sample."""
    covariates, used = to_numpy(inputs.covariates), to_numpy(inputs.weights) > 0
    naming = Naming(ids, inputs.samples.sample_shape, inputs.covariate_names)
    ranges = learn_ranges(seen, entries, covariates, used)
    if ranges is not None:
        check_samples(ranges, seen, covariates, naming, used)
    if y is not None:
        check_target(y, naming, used)
    return ranges


def _check_class_count(y: np.ndarray) -> None:
    check_classification_targets(y)
    if (count := len(np.unique(y))) > _MOST_CLASSES:
        raise ValueError(
            f"y has {count:,} classes among {len(y):,} samples, and a classifier takes at most "
            f"{_MOST_CLASSES:,}, as it fits an array for each. If y is a quantity, use a regressor; "
            "if it holds ids, pass it as groups. Otherwise merge classes."
        )


def read_columns(
    samples: Samples, y: Any, covariates: Any, sample_weight: Any, groups: Any, offset: Any
) -> Inputs:
    """`samples` with what is known of each, which is in their order already."""
    covariates, levels = code_levels(covariates)
    return Inputs(
        samples,
        read_target(y, samples.shape),
        read_covariates(covariates, samples),
        read_weights(sample_weight, samples),
        None if groups is None else read_groups(groups, samples.n),
        offset,
        covariate_names=read_column_names(covariates),
        covariate_levels=levels,
    )


def read_groups(groups: Any, count: int) -> np.ndarray:
    """An id for each sample. One without would be a group of its own, and meet its subject in training."""
    ids = to_numpy(groups)
    if ids.shape != (count,):
        raise ValueError(
            f"groups must hold one value for each of the {count} samples; got shape {ids.shape}."
        )
    if ids.dtype.kind in "fOUM":
        absent = (row for row, own in enumerate(ids.tolist()) if _is_absent(own) or not str(own).strip())
        if (position := next(absent, None)) is not None:
            raise ValueError(f"groups is missing at position {position}. Give every sample its group.")
    return ids.astype(str) if ids.dtype.kind == "O" else ids


def match_classes(offset: Any, classes: np.ndarray) -> Any:
    """An offset with a column for each class, in the order of the classes."""
    return match_columns(offset, classes, "offset", "y") if len(classes) > 2 else offset


def _indicators(y: np.ndarray) -> np.ndarray:
    classes, codes = np.unique(y, return_inverse=True)
    return np.eye(len(classes))[codes]


def read_target(y: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`y` as a vector with one value for each sample of an X of this `shape`."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if np.ma.is_masked(y):
        raise ValueError(f"y is masked at position {np.flatnonzero(y.mask)[0]}; drop that sample.")
    y = to_numpy(y)
    if y.ndim == 2 and y.shape[1] == 1:
        message = (
            "A column-vector y was passed when a 1d array was expected. It is read as shape (n_samples,)."
        )
        warnings.warn(message, DataConversionWarning, stacklevel=4)
        y = y[:, 0]
    if y.ndim != 1:
        raise ValueError(
            f"y must hold one value per sample; got shape {y.shape}. Fit a model for each column."
        )
    if len(y) != shape[0]:
        axes = [axis for axis, size in enumerate(shape) if size == len(y)]
        hint = ""
        if axes:
            last = " (the last axis)" if axes[-1] == len(shape) - 1 else ""
            hint = (
                f" Axis {axes[-1]} of X{last} has that length: samples belong on axis 0, "
                f"so pass np.moveaxis(X, {-1 if last else axes[-1]}, 0)."
            )
        raise ValueError(f"X has {shape[0]} samples (shape {shape}) but y has {len(y)}.{hint}")
    if y.dtype.kind == "c":
        raise ValueError("Complex data not supported in y.")
    if y.dtype.kind in "fO":
        absent = ~np.isfinite(y) if y.dtype.kind == "f" else np.array([_is_absent(value) for value in y])
        for position in np.flatnonzero(absent)[:1]:
            raise nonfinite_error("y", (int(position),), y[position])
    return y


def _is_absent(value: Any) -> bool:
    # NaN differs from itself, and comparing pandas' NA gives NA.
    return value is None or str(value == value) != "True"


def _read_finite(values: Any, name: str, samples: Samples) -> Tensor:
    tensor = to_tensor(values, samples.device, samples.dtype, name)
    if tensor.ndim not in (1, 2) or len(tensor) != samples.n:
        raise ValueError(
            f"{name} must have a row for each of the {samples.n} samples; got shape {tuple(tensor.shape)}."
        )
    for position in (~tensor.isfinite()).nonzero()[:1].tolist():
        raise nonfinite_error(name, tuple(position), tensor[tuple(position)].item())
    return tensor


def read_column(values: Any, name: str, samples: Samples) -> Tensor:
    """One finite number per sample, (n,)."""
    column = _read_finite(values, name, samples)
    if column.numel() != samples.n:
        raise ValueError(f"{name} must hold one value per sample; got shape {tuple(column.shape)}.")
    return column.view(-1)


def read_new_covariates(covariates: Any, samples: Samples, fit: Fitted) -> Tensor:
    """Coded and ordered as in the fit."""
    coded = code_levels(covariates, fit.covariate_levels_ or {})[0]
    return read_covariates(match_columns(coded, fit.covariate_names_, "covariates"), samples)


def read_covariates(covariates: Any, samples: Samples) -> Tensor:
    if covariates is None:
        return torch.zeros(samples.n, 0, dtype=samples.dtype, device=samples.device)
    table = _read_finite(covariates, "covariates", samples)
    return table[:, None] if table.ndim == 1 else table


def read_weights(sample_weight: Any, samples: Samples) -> Tensor:
    if sample_weight is None:
        return torch.ones(samples.n, dtype=samples.dtype, device=samples.device)
    if np.isscalar(sample_weight):
        sample_weight = np.full(samples.n, sample_weight)
    weights = read_column(sample_weight, "sample_weight", samples)
    for position in (weights < 0).nonzero()[:1, 0].tolist():
        raise ValueError(f"sample_weight is negative at position {position}.")
    if not weights.any():
        raise ValueError("sample_weight must contain at least one non-zero weight; all are zero.")
    return weights


def encode_labels(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes and each sample's index among them."""
    check_classification_targets(inputs.y)
    classes, codes = np.unique(inputs.y, return_inverse=True)
    weighted = np.unique(inputs.y[to_numpy(inputs.weights) > 0])
    if len(weighted) < 2:
        raise ValueError(f"y has only one class ({weighted.tolist()[0]!r}); a classifier needs at least two.")
    return classes, codes


def apply_class_weight(weights: Tensor, class_weight: Any, classes: np.ndarray, codes: np.ndarray) -> Tensor:
    """Multiply each row of `weights` (B, n) by its class weights; "balanced" counts within that row."""
    if class_weight is None:
        return weights
    index = torch.as_tensor(codes, device=weights.device)
    if isinstance(class_weight, str) and class_weight == "balanced":
        # A product, as `index_add_` would sum in a different order on every GPU run.
        totals = weights @ torch.nn.functional.one_hot(index, len(classes)).to(weights.dtype)
        share = totals.sum(1, keepdim=True) / (totals > 0).sum(1, keepdim=True)
        return weights * torch.where(totals > 0, share / totals, 0)[:, index]
    if not isinstance(class_weight, dict):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}.")
    by_class = compute_class_weight(class_weight, classes=classes, y=classes[codes])
    if not (np.isfinite(by_class) & (by_class >= 0)).all() or np.count_nonzero(by_class) < 2:
        raise ValueError(
            f"class_weight must be non-negative, and positive for two classes; got {class_weight!r}."
        )
    return weights * weights.new_tensor(by_class)[index]

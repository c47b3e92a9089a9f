"""What every decomposition does alike: its samples' mode, and reading new samples by their labels."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tensorreg.estimator.base import TensorEstimator
from tensorreg.labels.labels import (
    Labels,
    align_modes,
    bare,
    is_labelled,
    label_text,
    read_axes,
    read_mode_labels,
    read_space,
    take,
    transpose,
)
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing, locate
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.labels.sample_mode import find_sample_mode, samples_first
from tensorreg.models.parafac.inputs import find_mask, read_mask, scan_tensor
from tensorreg.models.parafac.labelled import axes_of, labelled_places
from tensorreg.models.parafac.problems.counts import Counts
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.problem import Observed
from tensorreg.samples.convert import as_array, is_dict
from tensorreg.study.matching import Data

NamedFactor = tuple[str, np.ndarray | None, np.ndarray]  # a mode's name, labels and factor


def named_factors(
    factors: Sequence[np.ndarray], names: list[str] | None, labels: Labels | None
) -> list[NamedFactor]:
    names = names or [f"mode {mode}" for mode in range(len(factors))]
    return list(zip(names, labels or [None] * len(factors), factors))


def share_explained(error: float, entries: Observed) -> float:
    """One less the error over the sum of squares, or over the deviance of one rate for all counts.

    An all-zero tensor is explained only exactly.
    """
    if isinstance(entries, Counts):  # where one rate fits exactly, there is nothing left to explain
        return 1 - error / entries.null_deviance if entries.null_deviance > 1e-9 * entries.events else 1.0
    return 1 - error / entries.total if entries.total else float(error == 0)


class BaseDecomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TensorEstimator):
    """Base of the models that describe each sample by scores on patterns that all samples share.

    The solvers take the samples on axis 0. Where Z has them elsewhere, the work is done by a twin whose modes
    are in that order, and the fitted attributes are put back in the order of Z.
    """

    # The tensor is the data, not metadata, although it is not called X.
    __metadata_request__fit: ClassVar = {"Z": UNUSED}
    __metadata_request__transform: ClassVar = {"Z": UNUSED}
    __metadata_request__score: ClassVar = {"Z": UNUSED}
    __metadata_request__inverse_transform: ClassVar = {"scores": UNUSED}

    device: Any
    sample_mode: int | str | None = None
    module_: Any
    factors_: Any  # a list, or a dict of lists for coupled arrays
    mode_names_: Any
    mode_labels_: Any
    explained_variance_: float
    n_observed_: int
    sum_of_squares_: float
    sample_mode_: int = 0
    excluded_: np.ndarray | None = None
    space_: dict[str, Any] | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def scores_(self) -> np.ndarray:
        """The scores of the fit's samples."""
        raise NotImplementedError

    @property
    def _n_features_out(self) -> int:
        return self.scores_.shape[1]

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors_)

    @property
    def _device(self) -> torch.device:
        return next(self.module_.parameters()).device

    def _shared_modes(self) -> list[NamedFactor]:
        """The factors to draw, in which a column is one component throughout."""
        return named_factors(self.factors_, self.mode_names_, self.mode_labels_)

    def fit_transform(self, Z: Data, y: Data = None, mask: Data = None, **fit_params: Data) -> Data:
        """`fit`, then `transform`."""
        mask = find_mask(Z, y, mask)
        known = {name: value for name, value in fit_params.items() if name == "offset"}
        return self.fit(Z, mask=mask, **fit_params).transform(Z, mask, **known)

    def _describe_data(self, entries: Observed, Z: Data) -> None:
        self.n_observed_ = entries.count
        self.sum_of_squares_ = entries.total
        self.n_features_in_ = entries.shape[1]
        self.excluded_ = entries.excluded if isinstance(entries, Entries) else None
        self.space_ = read_space(Z)
        self.mode_names_, self.mode_labels_ = read_mode_labels(Z, len(entries.shape))

    def _reorder_arguments(self, order: Sequence[int], Z: Data) -> None:
        """Make the arguments that go by mode suit Z with its modes in this order."""

    def _reorder_fit(self, order: Sequence[int]) -> None:
        """Put the modes of the fitted attributes in this order."""
        self.factors_ = [self.factors_[mode] for mode in order]
        if self.mode_names_ is not None:
            self.mode_names_ = [self.mode_names_[mode] for mode in order]
            self.mode_labels_ = [self.mode_labels_[mode] for mode in order]

    @contextmanager
    def _fitting(self, Z: Data, *companions: Data) -> Iterator[tuple[Self, list[Data]]]:
        """The estimator to fit, with Z and its companions as that takes them."""
        mode = 0 if is_dict(Z) else find_sample_mode(Z, self.sample_mode)
        if not mode:
            yield self, [Z, *companions]
            self.sample_mode_ = 0
            return
        order = samples_first(mode, np.ndim(bare(Z)))
        twin = copy(self)
        twin._reorder_arguments(order, Z)
        yield twin, [moved(each, Z, order) for each in (Z, *companions)]
        twin._reorder_fit(np.argsort(order).tolist())
        self.__dict__.update({name: value for name, value in vars(twin).items() if name.endswith("_")})
        self.mode_names_, self.mode_labels_ = read_mode_labels(Z, len(order))
        self.sample_mode_ = mode

    def _samples_first(self, Z: Data = None, *companions: Data) -> tuple[Self, list[Data]]:
        """This fit with its samples on axis 0, and new data as that takes them. Labels place themselves."""
        check_is_fitted(self)
        if not self.sample_mode_:
            return self, [Z, *companions]
        order = samples_first(self.sample_mode_, len(self._shape))
        twin = copy(self)
        twin.sample_mode = twin.sample_mode_ = 0
        twin._reorder_arguments(order, None)
        twin._reorder_fit(order)
        if Z is None or is_labelled(Z) or np.ndim(Z) != len(order):
            return twin, [Z, *companions]
        return twin, [moved(each, Z, order) for each in (Z, *companions)]

    def _with_samples_first(self, Z: Data, *companions: Data) -> tuple[Self, list[Data]]:
        """This estimator, fitted or not, and the data of a fit, all with the samples on axis 0."""
        is_fitted = self.__sklearn_is_fitted__()
        if is_fitted and not is_labelled(Z):
            return self._samples_first(Z, *companions)
        given = self.sample_mode
        if is_fitted and self.sample_mode_ and self.mode_names_:
            given = self.mode_names_[self.sample_mode_]
        mode = 0 if is_dict(Z) else find_sample_mode(Z, given)
        if not mode:
            return self._samples_first()[0] if is_fitted else self, [Z, *companions]
        order = samples_first(mode, np.ndim(bare(Z)))
        twin = self._samples_first()[0] if is_fitted else copy(self)
        if not is_fitted:
            twin._reorder_arguments(order, Z)
        return twin, [moved(each, Z, order) for each in (Z, *companions)]

    def _samples_back(self, result: Data, Z: Data = None) -> Data:
        """An array that `_samples_first` led to, in the layout of Z, or else of the fit."""
        if not self.sample_mode_ or is_labelled(Z):
            return result
        move = torch.movedim if isinstance(result, Tensor) else np.moveaxis
        return move(result, 0, self.sample_mode_)

    def _read_new(self, Z: Data, mask: Data, by_sample: bool = False) -> tuple[Entries, np.ndarray | None]:
        """The entries of samples like the fit's and, if their labels moved them, their positions in Z."""
        check_is_fitted(self)
        places = find_places(Z, self.mode_names_, self.mode_labels_, self.space_, by_sample)
        return self._read_at(Z, mask, places, self._shape[1:]), places

    def _read_at(self, Z: Data, mask: Data, places: np.ndarray | None, shape: tuple[int, ...]) -> Entries:
        """The entries of Z at `places`, whose samples must have this shape."""
        if places is not None:
            mask = None if mask is None else to_numpy(read_mask(mask, Z)).take(places)
            Z = np.asanyarray(bare(Z)).take(places)
        # Infinity is a gap only where the fit left it out. Samples of another shape are refused below.
        excluded = np.zeros((), bool) if self.excluded_ is None else self.excluded_
        fitting = as_array(bare(Z), "Z").shape[1:] == shape
        entries = scan_tensor(Z, mask, self._device, excluded if fitting else None)
        self._check_shape(entries.shape, shape)
        return entries

    def _check_shape(self, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
        if given[1:] == shape:
            return
        hint = " Pass one sample as Z[None]." if given == shape else ""
        if given[:-1] == shape:
            hint = " Samples belong on axis 0, not the last axis: pass np.moveaxis(Z, -1, 0)."
        raise ValueError(
            f"X has {np.prod(given[1:])} features, but {type(self).__name__} is expecting "
            f"{np.prod(shape)} features as input: samples of shape {shape}, not {given[1:]}.{hint}"
        )


def moved(value: Data, Z: Data, order: Sequence[int]) -> Data:
    """Z, or an array that goes with it, with its modes in this order."""
    if value is Z and is_labelled(Z):
        return transpose(Z, order)
    if value is None or (is_labelled(value) and is_labelled(Z)):  # it will be matched by its names
        return value
    if scipy.sparse.issparse(value):
        return value.transpose(tuple(order))
    array = value if isinstance(value, Tensor) else np.asanyarray(bare(value))
    if array.ndim != len(order):  # it has one number for each sample, or the shape of one sample
        return array
    return array.permute(*order) if isinstance(array, Tensor) else array.transpose(order)


def find_places(
    Z: Data, names: list[str] | None, labels: Labels | None, space: object = None, by_sample: bool = False
) -> np.ndarray | None:
    """Where labelled Z has each entry of a fit's layout; `by_sample`, the fit's own samples too."""
    if not is_labelled(Z) or names is None or labels is None or bare(Z).ndim < 2:
        return None
    given = labelled_places(Z)
    places = align_modes(given, names[1:], labels[1:], space)
    known = labels[0]
    own = read_axes(places)[1][0]
    if by_sample and known is not None and own is not None and len(known) == len(own):
        order = locate(label_text(known), label_text(own))
        places = take(places, order, 0) if set(order) == set(range(len(own))) else places
    return None if places is given else np.asarray(places)


def put_back(filled: Tensor, Z: Data, places: np.ndarray | None) -> Data:
    """Entries that were read at `places`, in the layout of Z. Those that were not read stay as they are."""
    if places is None:
        return like_input(filled, Z)
    result = np.array(Z, to_numpy(filled).dtype)
    result.flat[places] = to_numpy(filled)
    return result


def without_unknown(scores: Tensor, unknown: Tensor, Z: Data, of_fit: bool = False) -> Tensor:
    """The scores with NaN where too little bears on them, and a warning. Those `of_fit` stay as they are."""
    rows = np.flatnonzero(to_numpy(unknown.any(1)))
    if not len(rows):
        return scores
    warnings.warn(
        f"{len(rows)} sample(s), {name_samples(rows, Z, len(scores))}, have too few entries where the fit "
        f"has loadings. The scores that they leave open are {'0 or near it' if of_fit else 'NaN'}.",
        stacklevel=caller_level(),
    )
    return scores if of_fit else scores.masked_fill(unknown, torch.nan)


def name_samples(rows: np.ndarray, Z: Data, count: int) -> str:
    """For a message: the ids of these rows among `count` samples, or their positions."""
    labels = (axes_of(Z) or ([], [None]))[1][find_sample_mode(Z)]
    if labels is None or len(labels) != count:
        return f"at positions {listing(rows, 10, quote=False)}"
    return listing(labels[rows], 10)

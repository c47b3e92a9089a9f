"""What the steps of a preparation share: they keep gaps, labels and the kind of array."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from tensorreg.labels.labels import (
    Labels,
    Names,
    align_modes,
    bare,
    is_labelled,
    is_pandas,
    is_xarray,
    read_axes,
    read_mode_labels,
)
from tensorreg.labels.messages import caller_level, check_sample_shape
from tensorreg.labels.outputs import to_numpy
from tensorreg.labels.sample_mode import find_sample_mode
from tensorreg.samples import Samples
from tensorreg.samples.convert import as_array, sample_array
from tensorreg.samples.mapped import gathered


class Step(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the samples of X, of shape (n, p₁, …, p_D). `y` is not used."""
        modes = read_axes(X) if is_labelled(X) else None
        return self._fit_by(X, lambda values: self._learn(values, *(modes or ([None] * values.ndim,) * 2)))

    def _fit_by(self, X: Any, learn: Callable[[np.ndarray], None]) -> Self:
        values = _numbers(X)
        self.shape_ = values.shape[1:]
        self.n_features_in_ = values.shape[1]
        self.mode_names_, self.mode_labels_ = read_mode_labels(X, len(self.shape_))
        if mode := find_sample_mode(X):
            warnings.warn(
                f"{type(self).__name__} takes axis 0 for the samples, but X has its mode "
                f"{read_axes(X)[0][mode]!r} on axis {mode}. If those are the samples, transpose X.",
                stacklevel=caller_level(),
            )
        learn(values)
        return self

    def transform(self, X: Any) -> Any:
        """A prepared copy of X, as the same kind of array."""
        return self._transform_by(X, self._change)

    def _transform_by(self, X: Any, change: Callable[[np.ndarray], np.ndarray]) -> Any:
        check_is_fitted(self)
        X = align_modes(X, self.mode_names_, self.mode_labels_)
        values = _numbers(X)
        check_sample_shape(type(self).__name__, values.shape, tuple(self.shape_))
        values = change(values).astype(values.dtype, copy=False)
        if is_pandas(X):
            return type(X)(values, X.index, X.columns)
        if is_xarray(X):
            return X.copy(data=values)
        if isinstance(X, torch.Tensor):
            return torch.as_tensor(values, device=X.device)
        return values if bare(X) is X else replace(X, values=values)

    def _learn(self, values: np.ndarray, names: Names, labels: Labels) -> None:
        raise NotImplementedError

    def _change(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError


def _numbers(X: Any) -> np.ndarray:
    X = gathered(bare(X)) if isinstance(bare(X), Samples) else bare(X)
    values = to_numpy(sample_array(as_array(X)))
    return values if values.dtype == np.float32 else values.astype(np.float64, copy=False)


def finite_mean(values: np.ndarray, axes: int | tuple[int, ...]) -> np.ndarray:
    """Over the finite entries, and 0 where there are none."""
    finite = np.isfinite(values)
    total = values.sum(axes, np.float64, keepdims=True, where=finite)
    return total / np.maximum(finite.sum(axes, keepdims=True), 1)

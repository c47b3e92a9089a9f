"""What the views share: they learn from X alone, and change it block by block."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tensorreg.estimator.base import without_autocast
from tensorreg.labels.labels import Labels, align_modes, bare, is_xarray, read_axes, read_mode_labels
from tensorreg.labels.messages import check_sample_shape, nonfinite_error
from tensorreg.labels.outputs import like_input
from tensorreg.samples import Samples, as_samples
from tensorreg.samples.mapped import Change, gathered, mapped


class NotApplicableError(ValueError):
    """The samples lack what a view needs."""


class View(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A subclass learns in `_learn`, and gives its change of a block in `_change`."""

    _title: ClassVar[str]
    _is_array: ClassVar[bool] = True  # whether its entries mean something that a reader can name
    # What it depends on: the level of the "entries", their "spread" within a sample, the samples as whole
    # "matrices", or which entries are "gaps".
    _reads: ClassVar[str] = "spread"

    shape_: tuple[int, ...]
    names_: list[str]
    labels_: Labels

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    @without_autocast
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the samples of X, of shape (n, p₁, …, p_D). `y` is not used."""
        samples = self._checked(X)
        return self._fit(samples, *read_mode_labels(X, len(samples.sample_shape)))

    def _fit(self, samples: Samples, names: list[str] | None, labels: Labels | None) -> Self:
        self.input_shape_, self.mode_names_, self.mode_labels_ = samples.sample_shape, names, labels
        self.n_features_in_ = samples.sample_shape[0]
        order = len(samples.sample_shape)
        self._learn(samples, names or [f"mode {at + 1}" for at in range(order)], labels or [None] * order)
        return self

    @without_autocast
    def transform(self, X: Any) -> Any:
        """The view of each sample, (n, *`shape_`), as the same kind of array as X and with its labels."""
        check_is_fitted(self)
        X = align_modes(X, self.mode_names_, self.mode_labels_)
        samples = self._checked(X)
        check_sample_shape(type(self).__name__, samples.shape, tuple(self.input_shape_))
        values = like_input(gathered(self._of(samples)), X)
        if bare(X) is not X:
            names, labels = [X.names[0], *self.names_], [X.labels[0], *self.labels_]
            return replace(
                X,
                values=values,
                names=names,
                labels=labels,
                space=X.space if X.space and X.space.sensors else None,
            )
        if is_xarray(X):
            dims, along = [X.dims[0], *self.names_], [read_axes(X)[1][0], *self.labels_]
            return type(X)(values, {dim: own for dim, own in zip(dims, along) if own is not None}, dims)
        return values

    def _of(self, samples: Samples) -> Samples:
        like = torch.empty(0, dtype=samples.dtype, device=samples.device)
        return mapped(samples, self._change(like), shape=tuple(self.shape_))

    def _learn(self, samples: Samples, names: list[str], labels: Labels) -> None:
        raise NotImplementedError

    def _change(self, like: Tensor) -> Change:
        raise NotImplementedError

    def _checked(self, X: Any) -> Samples:
        samples = as_samples(bare(X))
        if self._reads != "gaps" and (found := samples.first_nonfinite()):
            raise nonfinite_error("X", *found, "fill the gaps first, or use the ensemble, which does")
        return samples


def some_samples(samples: Samples, most: int, entries: int = 2**23) -> Tensor:
    """A copy of at most `most` samples, evenly spaced; fewer if they hold more than `entries`, but 32."""
    count = min(samples.n, most, max(32, entries // samples.sample_size))
    return gathered(
        samples if count == samples.n else samples.select(np.linspace(0, samples.n - 1, count).astype(int))
    )


def median(values: Tensor) -> Tensor:
    """The lower median along the first axis. On a GPU, deterministic mode refuses torch's own."""
    return values.median(0).values if values.is_cpu else values.sort(0).values[(len(values) - 1) // 2]

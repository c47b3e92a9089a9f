"""The usual preparation of multiway data, as scikit-learn transformers that learn from training samples only.

Modes count from 0, the samples', or go by name. Gaps stay gaps, and labels are kept. `tensorreg.save` stores
a `Pipeline` of these steps and a model.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from tensorreg.estimator.arguments import check_number, check_option
from tensorreg.labels.labels import (
    Labels,
    Names,
    align_modes,
    bare,
    find_mode,
    is_labelled,
    is_pandas,
    is_xarray,
    mode_positions,
    read_axes,
    read_mode_labels,
)
from tensorreg.labels.messages import check_sample_shape
from tensorreg.labels.outputs import to_numpy
from tensorreg.samples import Samples
from tensorreg.samples.convert import as_array, sample_array
from tensorreg.samples.mapped import gathered

__all__ = ["Center", "LogRatio", "MaskScatter", "Scale"]

_WATER_SHIFT = 3400e-7  # the Raman shift of water's O–H stretch, per nm


class _Step(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the samples of X, of shape (n, p₁, …, p_D). `y` is not used."""
        values = _numbers(X)
        self.shape_ = values.shape[1:]
        self.n_features_in_ = values.shape[1]
        self.mode_names_, self.mode_labels_ = read_mode_labels(X, len(self.shape_))
        self._learn(
            values, *(read_axes(X) if is_labelled(X) else ([None] * values.ndim, [None] * values.ndim))
        )
        return self

    def transform(self, X: Any) -> Any:
        """A prepared copy of X, as the same kind of array."""
        check_is_fitted(self)
        X = align_modes(X, self.mode_names_, self.mode_labels_)
        values = _numbers(X)
        check_sample_shape(type(self).__name__, values.shape, tuple(self.shape_))
        values = self._change(values).astype(values.dtype, copy=False)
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


def _mean(values: np.ndarray, axes: int | tuple[int, ...]) -> np.ndarray:
    """Over the finite entries, and 0 where there are none."""
    finite = np.isfinite(values)
    total = values.sum(axes, np.float64, keepdims=True, where=finite)
    return total / np.maximum(finite.sum(axes, keepdims=True), 1)


@dataclass(eq=False, repr=False)
class Center(_Step):
    """Centre across a mode: subtract the mean of every fibre along it (Bro and Smilde 2003).

    Parameters
    ----------
    mode : int or str
        Across the samples, 0, this subtracts the mean training sample. Any other uses each sample's own
        means.

    Attributes
    ----------
    mean_ : ndarray of shape (1, p_1, …, p_D) or None
        The mean training sample, for mode 0.

    Examples
    --------
    >>> Center().fit([[1.0, 2.0], [3.0, 6.0]]).transform([[2.0, 5.0]])
    array([[0., 1.]])
    """

    mode: int | str = 0

    def _learn(self, values: np.ndarray, names: Names, labels: Labels) -> None:
        self.axis_ = find_mode(self.mode, names, "mode")
        self.mean_ = None if self.axis_ else _mean(values, 0)

    def _change(self, values: np.ndarray) -> np.ndarray:
        return values - (_mean(values, self.axis_) if self.mean_ is None else self.mean_)


@dataclass(eq=False, repr=False)
class Scale(_Step):
    """Scale within a mode: divide each of its slices by its root mean square, which keeps a CP structure.

    Parameters
    ----------
    mode : int or str
        The mode of the variables. With 0, each sample is divided by its own size. A slice of zeros stays.

    Attributes
    ----------
    scale_ : ndarray or None
        The training samples' root mean squares, shaped to broadcast over X. None for mode 0.

    Examples
    --------
    >>> Scale().fit_transform([[2.0, 30.0], [-2.0, 30.0]])
    array([[ 1.,  1.],
           [-1.,  1.]])
    """

    mode: int | str = 1

    def _learn(self, values: np.ndarray, names: Names, labels: Labels) -> None:
        self.axis_ = find_mode(self.mode, names, "mode")
        self.scale_ = self._sizes(values) if self.axis_ else None

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        others = tuple(axis for axis in range(values.ndim) if axis != self.axis_)
        sizes = np.sqrt(_mean(np.square(values, dtype=np.float64), others))
        # Centring leaves rounding errors in a constant slice, which must not be blown up.
        return np.where(sizes > 100 * np.finfo(values.dtype).eps * np.median(sizes), sizes, 1)

    def _change(self, values: np.ndarray) -> np.ndarray:
        return values / (self._sizes(values) if self.scale_ is None else self.scale_)


@dataclass(eq=False, repr=False)
class LogRatio(_Step):
    """The centred log-ratio of counts: each one's logarithm less the mean of those in its composition.

    A composition whose counts are all zero says nothing, and becomes a gap with a warning.

    Parameters
    ----------
    mode : int or str
        The mode of the parts, such as taxa.
    pseudocount : float
        Added to every count, as zero has no logarithm. For proportions, give one well below the smallest.

    Attributes
    ----------
    axis_ : int
        `mode` as a number.

    Examples
    --------
    >>> LogRatio().fit_transform([[0, 99]]).round(2)
    array([[-2.3,  2.3]])
    """

    mode: int | str = 1
    pseudocount: float = 1.0

    def _learn(self, values: np.ndarray, names: Names, labels: Labels) -> None:
        self.axis_ = find_mode(self.mode, names, "mode")
        if not self.axis_:
            raise ValueError("mode must be that of the parts of a composition, and not the samples'.")
        if 0 < np.nanmax(values) <= check_number("pseudocount", self.pseudocount):
            warnings.warn(
                f"No value exceeds pseudocount={self.pseudocount:g}, which will swamp them. For proportions, "
                "give one well below the smallest.",
                stacklevel=3,
            )

    def _change(self, values: np.ndarray) -> np.ndarray:
        for place in np.argwhere((values < 0) | (values + self.pseudocount == 0))[:1]:
            raise ValueError(
                f"X holds {values[tuple(place)]:g} at {tuple(place.tolist())}. Log-ratios need counts, and a "
                "pseudocount if some are zero."
            )
        empty = ~(values > 0).any(self.axis_, keepdims=True)
        if count := (empty & (values == 0).any(self.axis_, keepdims=True)).sum():
            warnings.warn(f"{count:,} composition(s) have no count at all. They become gaps.", stacklevel=3)
        logs = np.log(values + self.pseudocount)
        return np.where(empty, np.nan, logs - _mean(logs, self.axis_))


@dataclass(eq=False, repr=False)
class MaskScatter(_Step):
    """Make gaps of the Rayleigh and Raman scatter in excitation–emission matrices, which is not trilinear.

    Parameters
    ----------
    emission, excitation : mode or array of wavelengths in nm, optional
        By default the labels of the modes whose names begin with "em" and "ex". Arrays of wavelengths are
        matched to the modes by their lengths, and in this order if those are equal.
    rayleigh, raman : float
        The half-widths in nm of the bands around the excitation wavelength and around water's Raman line.
        The second order of each, at twice the wavelength, is masked as well. 0 leaves a band in.
    below : "zero", "missing" or "keep"
        What becomes of emission below the Rayleigh band, where nothing fluoresces. Zeros steady a fit.

    Attributes
    ----------
    mask_, zeroed_ : bool ndarray that broadcasts to a sample
        False in the scatter, and true where entries are set to zero.

    Examples
    --------
    >>> step = MaskScatter(emission=[280, 300, 360, 400], excitation=[300])
    >>> step.fit_transform(np.ones((1, 4, 1))).ravel()
    array([ 0., nan,  1.,  1.])
    """

    emission: Any = None
    excitation: Any = None
    rayleigh: float = 15.0
    raman: float = 10.0
    below: str = "zero"

    def _learn(self, values: np.ndarray, names: Names, labels: Labels) -> None:
        below = check_option("below", self.below, ("zero", "missing", "keep"))
        rayleigh, raman = check_number("rayleigh", self.rayleigh), check_number("raman", self.raman)
        first, emission = self._wavelengths("emission", names, labels, None)
        excitation = self._wavelengths("excitation", names, labels, first)[1]
        lines = [(excitation, rayleigh), (1 / (1 / excitation - _WATER_SHIFT), raman)]
        bands = [
            (abs(emission - order * line) <= width) & (width > 0) for line, width in lines for order in (1, 2)
        ]
        scatter, under = np.any(bands, 0), emission < excitation - rayleigh
        self.mask_, self.zeroed_ = ~(scatter | (under & (below == "missing"))), under & (below == "zero")

    def _wavelengths(
        self, what: str, names: Names, labels: Labels, taken: int | None
    ) -> tuple[int, np.ndarray]:
        """The axis, and its wavelengths shaped to broadcast over a sample."""
        given, free = getattr(self, what), [axis for axis in range(1, len(names)) if axis != taken]
        if given is None:
            axes = [axis for axis in free if (names[axis] or "").lower().startswith(what[:2])]
        elif np.ndim(given):
            axes = [axis for axis in free if self.shape_[axis - 1] == len(given)]
        else:
            axes = [axis for axis in free if axis == find_mode(given, names, what)]
        found = mode_positions(np.asarray(given) if np.ndim(given) else labels[axes[0]]) if axes else None
        if found is None or not 100 <= found.min() <= found.max() < 1 / _WATER_SHIFT:
            raise ValueError(
                f"MaskScatter needs the {what} wavelengths in nm: as the labels of a mode named {what!r}, or "
                f"in {what}=, with one for each entry of that mode."
            )
        return axes[0], found.reshape([-1 if axis == axes[0] else 1 for axis in range(1, len(names))])

    def _change(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.mask_, np.where(self.zeroed_ & ~np.isnan(values), 0, values), np.nan)

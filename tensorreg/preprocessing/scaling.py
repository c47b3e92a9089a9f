"""Centring and scaling."""

import warnings
from dataclasses import dataclass

import numpy as np

from tensorreg.labels.labels import (
    Labels,
    Names,
    find_mode,
)
from tensorreg.labels.messages import caller_level
from tensorreg.preprocessing.step import Step, finite_mean

_ROUNDING = 1e-6  # of a value: a few steps of float32, which the data may have been stored in
_NEGLIGIBLE = 1e-3  # of the size of the other variables
_ROUNDED_VALUES = 4  # the most distinct values that rounding leaves in a constant entry
_MAGNIFIED = 1e4  # times the training samples' size


@dataclass(eq=False, repr=False)
class Center(Step):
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
    rounding_ : ndarray of that shape, or None
        Where an entry is constant but for rounding, the deviation from its mean that counts as none; else 0.

    Examples
    --------
    >>> Center().fit([[1.0, 2.0], [3.0, 6.0]]).transform([[2.0, 5.0]])
    array([[0., 1.]])
    """

    mode: int | str = 0
    rounding_ = None  # for the fits of earlier releases

    def _learn(self, values: np.ndarray, names: Names, labels: Labels) -> None:
        self.axis_ = find_mode(self.mode, names, "mode")
        self.mean_ = None if self.axis_ else finite_mean(values, 0)
        self.rounding_ = None if self.mean_ is None else _rounding(values, self.mean_)

    def _change(self, values: np.ndarray) -> np.ndarray:
        centred = values - (finite_mean(values, self.axis_) if self.mean_ is None else self.mean_)
        return centred if self.rounding_ is None else np.where(abs(centred) <= self.rounding_, 0, centred)


def _rounding(values: np.ndarray, mean: np.ndarray) -> np.ndarray | None:
    """Only the mean shows that a deviation is rounding. Once it is gone, scaling would blow that up."""
    spread = np.max(abs(values - mean), 0, keepdims=True, where=np.isfinite(values), initial=0)
    tolerance = _ROUNDING * abs(mean)
    varying = spread > tolerance
    if not varying.any():
        return None
    rounded = ~varying & (spread > 0) & (spread < _NEGLIGIBLE * np.median(spread[varying]))
    return np.where(rounded, tolerance, 0) if rounded.any() else None


@dataclass(eq=False, repr=False)
class Scale(Step):
    """Scale within a mode: divide each of its slices by its root mean square, which keeps a CP structure.

    Parameters
    ----------
    mode : int or str
        The mode of the variables. With 0, each sample is divided by its own size. A slice of zeros stays,
        and so does one of rounding errors. A warning says if new samples come out 10⁴ times too large.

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
        sizes = np.sqrt(finite_mean(np.square(values, dtype=np.float64), others))
        # Centring leaves rounding errors in a constant slice, which must not be blown up.
        usable = sizes > 100 * np.finfo(values.dtype).eps * np.median(sizes)
        for index in np.flatnonzero(usable & (sizes < 10 * _ROUNDING * sizes.max())) if self.axis_ else []:
            if _is_rounding(values.take(index, self.axis_)):
                usable.flat[index] = False
                warnings.warn(
                    f"Entry {index} of mode {self.axis_} takes only a few tiny values about zero, as a "
                    "centred constant does. It was not scaled.",
                    stacklevel=caller_level(),
                )
        return np.where(usable, sizes, 1)

    def _change(self, values: np.ndarray) -> np.ndarray:
        if self.scale_ is None:
            return values / self._sizes(values)
        scaled = values / self.scale_
        magnified = (abs(scaled) > _MAGNIFIED) & np.isfinite(scaled) & (self.scale_ != 1)
        for place in np.argwhere(magnified)[:1]:
            index = place[self.axis_]
            warnings.warn(
                f"Entry {index} of mode {self.axis_} had a size of only {self.scale_.flat[index]:.2g} in the "
                f"training samples, so Scale makes {scaled[tuple(place)]:.2g} of {values[tuple(place)]:.2g}. "
                "If it was constant there, leave it out.",
                stacklevel=caller_level(),
            )
        return scaled


def _is_rounding(variable: np.ndarray) -> bool:
    """Whether the samples take a few values about zero in every entry. A small unit has many values."""
    ordered = np.sort(variable, 0)
    distinct = 1 + (np.diff(ordered, axis=0) > 0).sum(0)
    is_centred = (abs(finite_mean(variable, 0)) <= np.nanmax(abs(variable)) / 2).all()
    return bool(len(variable) > 2 * _ROUNDED_VALUES and distinct.max() <= _ROUNDED_VALUES and is_centred)
